package cluster

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.etcd.io/etcd/api/v3/mvccpb"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/window"
)

// Daemons of different releases share these. A change needs a new keyVersion.
func TestKeysOfVersion1(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	h, left, evicted := join(t, cli, "a", poolIn(9)), join(t, cli, "b", poolIn(10)), join(t, cli, "c", poolIn(11))
	require.NoError(t, h.Claim(ctx, "shop/cart"))
	require.NoError(t, left.Close())
	info, _ := lapse(t, evicted, h)
	_, err := h.TryLock(ctx, info)
	require.NoError(t, err)
	require.NoError(t, h.Evict(ctx, info))
	cfg := testPod()
	cfg.Bytes = 4 << 30
	p := joinPod(t, h, cfg)
	require.EqualValues(t, 0x4b00_0020_0000, podGrant(t, p, 1).Base)
	require.EqualValues(t, 0x4b00_0060_0000, podPool(t, p, 1).Base)

	v, err := h.snapshot(ctx)
	require.NoError(t, err)
	names := strings.NewReplacer(h.Run(), "RUN-A", left.Run(), "RUN-B", evicted.Run(), "RUN-C", v.value(h.keys.epoch()), "EPOCH")
	got := make(map[string]string)
	for key, kv := range v.kvs {
		if got[key] = names.Replace(string(kv.Value)); kv.Lease != 0 {
			got[key] += ", leased"
		}
	}
	require.Equal(t, map[string]string{
		"/rpcool/v1/epoch":                  "EPOCH",
		"/rpcool/v1/hosts/a":                "RUN-A  a.example",
		"/rpcool/v1/hosts/b":                "RUN-B  b.example",
		"/rpcool/v1/hosts/c":                "RUN-C  c.example",
		"/rpcool/v1/live/a":                 "RUN-A a, leased",
		"/rpcool/v1/gone/b":                 "left",
		"/rpcool/v1/gone/c":                 "evicted",
		"/rpcool/v1/names/shop/cart":        "RUN-A a, leased",
		"/rpcool/v1/locks/c":                "RUN-A a, leased",
		"/rpcool/v1/extents/0000":           "RUN-A a",
		"/rpcool/v1/extents/0009":           "pools a",
		"/rpcool/v1/extents/0010":           "pools b",
		"/rpcool/v1/extents/0011":           "pools c",
		"/rpcool/v1/extents/0160":           "pod rack",
		"/rpcool/v1/pods/rack/id":           "010000000000000000000000000000ab",
		"/rpcool/v1/pods/rack/layout":       "0x4b0000000000 4294967296 2097152",
		"/rpcool/v1/pods/rack/seats/00":     "seat a",
		"/rpcool/v1/pods/rack/extents/0000": "device a",
		"/rpcool/v1/pods/rack/extents/0001": "pod rack",
	}, got)
}

func TestAClusterOfALaterVersionIsRefused(t *testing.T) {
	cli := newEtcd(t)
	_, err := cli.Put(t.Context(), "/rpcool/v1/retired", "2")
	require.NoError(t, err)
	_, err = Join(t.Context(), cli, Config{Host: "a"})
	require.ErrorIs(t, err, errs.Version)
	require.Len(t, dump(t, cli, keyPrefix), 1)
}

func FuzzLayout(f *testing.F) {
	for _, value := range []string{"0x4b0000000000 4294967296 2097152", "0x4b0000000000 2151677952 2097152", "0x0 0 0", ""} {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		l, ok := parseLayout(value)
		if !ok {
			return
		}
		g := l.grid()
		require.LessOrEqual(t, g.count(), extent(maxExtents))
		next := uintptr(l.base + l.align)
		for e := range g.count() {
			r := g.addresses(e)
			require.True(t, r.Base == next && g.fits(r, uintptr(l.align)) && window.Contains(r.End()-1), r)
			next = r.End()
		}
		require.Equal(t, l.addresses().End(), next)
	})
}

func FuzzHosts(f *testing.F) {
	f.Add("hosts/a", "RUN label", "extents/0001", "RUN a")
	f.Add("gone/a", "left", "pods/p/seats/00", "seat a")
	f.Fuzz(func(t *testing.T, key1, value1, key2, value2 string) {
		v := view{keys: keyPrefix, kvs: map[string]*mvccpb.KeyValue{keyPrefix + key1: {Value: []byte(value1)}}}
		v.kvs[keyPrefix+key2] = &mvccpb.KeyValue{Value: []byte(value2)}
		hosts := v.hosts()
		for _, info := range hosts {
			found, _ := findHost(hosts, info.ID)
			require.Equal(t, info, found)
			require.GreaterOrEqual(t, len(v.holdings(info.ID, anyHolding)), info.Extents+info.PoolExtents)
		}
	})
}
