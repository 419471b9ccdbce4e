package pod_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/proctest"
)

// startOf reads the part of a device that has its header.
func startOf(t *testing.T, device string) []byte {
	f, start := must(os.Open(device)), make([]byte, 2<<20)
	must(f.ReadAt(start, 0))
	require.NoError(t, f.Close())
	return start
}

func TestOnlyTheSameMemoryMakesAPod(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	r := newRack(t)
	a := r.host("a").start()
	header := startOf(t, r.device)
	withStart := func(name string, start []byte) string {
		path := r.newDevice(name)
		require.NoError(t, os.WriteFile(path, start, 0o600))
		require.NoError(t, os.Truncate(path, deviceBytes))
		return path
	}
	small := filepath.Join(r.dir, "small")
	require.NoError(t, os.WriteFile(small, []byte{}, 0o600))
	newer := append([]byte{}, header...)
	newer[8] = 2

	for device, want := range map[string]string{
		withStart("copy", header):              `the hosts ["a"] of pod "rack" do not answer`,
		withStart("foreign", []byte("my own")): "holds something else",
		withStart("newer", newer):              "has pod format 2",
		small:                                  "has room for no heap",
		os.DevNull:                             "not a DAX device",
	} {
		h := r.host("on-" + filepath.Base(device))
		h.cfg.Pod.Device = device
		require.Contains(t, h.spawnDaemon().lastWords(), want)
	}
	require.Equal(t, "my own", string(startOf(t, filepath.Join(r.dir, "foreign"))[:6]))

	// A host that comes back on a copy frees nothing that it holds in the device.
	b := r.host("b").start()
	stale := withStart("stale", startOf(t, r.device))
	b.spawn("server", "").ready()
	conn := must(a.dial(channel))
	extents := func() int64 {
		return must(r.etcd.Get(bounded(t), "/rpcool/v1/pods/rack/extents/", clientv3.WithPrefix())).Count
	}
	before := extents()
	b.daemon.kill()
	requireSameTree(t, conn, "a")
	b.cfg.Pod.Device = stale
	require.Contains(t, b.spawnDaemon().lastWords(), "do not answer")
	require.Equal(t, before, extents())
}
