package cluster

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// view is all of a cluster's keys at one revision.
type view struct {
	keys     keyspace
	revision int64
	kvs      map[string]*mvccpb.KeyValue
}

func (h *Host) snapshot(ctx context.Context) (*view, error) {
	resp, err := h.cli.Get(ctx, string(h.keys), clientv3.WithPrefix())
	if err != nil {
		return nil, err
	}
	v := &view{h.keys, resp.Header.Revision, make(map[string]*mvccpb.KeyValue, len(resp.Kvs))}
	for _, kv := range resp.Kvs {
		v.kvs[string(kv.Key)] = kv
	}
	return v, nil
}

// value returns "" for an absent key.
func (v *view) value(key string) string { return string(v.kvs[key].GetValue()) }

// parseLabel returns the label in a host's record.
func parseLabel(record []byte) string { return recordField(record, 2) }

func recordField(record []byte, n int) string {
	return append(strings.SplitN(string(record), " ", 3), "", "")[n]
}

// holding chooses among the extents and seats of a host.
type holding func(key string, o owner) bool

func anyHolding(string, owner) bool { return true }

func (v *view) holdings(id string, chosen holding) (seen []version) {
	for key, kv := range v.kvs {
		if o := parseOwner(kv.Value); o.host == id && v.keys.holds(key, o) && chosen(key, o) {
			seen = append(seen, version{key, kv.ModRevision})
		}
	}
	return seen
}

// hosts returns the hosts that have a record or hold anything, by id.
func (v *view) hosts() []HostInfo {
	found := make(map[string]*HostInfo)
	host := func(id string) *HostInfo {
		if found[id] == nil {
			record := v.kvs[v.keys.host(id)]
			found[id] = &HostInfo{
				ID:       id,
				Label:    parseLabel(record.GetValue()),
				Address:  recordField(record.GetValue(), 1),
				Live:     v.kvs[v.keys.live(id)] != nil,
				Left:     v.kvs[v.keys.gone(id)] != nil,
				Evicted:  v.value(v.keys.gone(id)) == goneEvicted,
				Revision: record.GetModRevision(),
			}
		}
		return found[id]
	}
	records := v.keys.host("")
	for key, kv := range v.kvs {
		if id, ok := strings.CutPrefix(key, records); ok {
			host(id)
		} else if o := parseOwner(kv.Value); v.keys.holds(key, o) {
			switch info := host(o.host); o.run {
			case poolsRun:
				info.PoolExtents++
			case seatRun:
				info.Pod, info.Seat = v.keys.parseSeat(key)
				info.Left = info.Left && v.value(v.keys.gone(o.host)) == goneLeft
			case deviceRun:
				info.Left = false
			default:
				if info.Extents++; o.run != recordField(v.kvs[v.keys.host(o.host)].GetValue(), 0) {
					info.EarlierExtents++
				}
				info.Left = false
			}
		}
	}
	var hosts []HostInfo
	for _, id := range slices.Sorted(maps.Keys(found)) {
		hosts = append(hosts, *found[id])
	}
	return hosts
}

// findHost looks id up in what hosts returned.
func findHost(hosts []HostInfo, id string) (HostInfo, bool) {
	i, ok := slices.BinarySearchFunc(hosts, id, func(h HostInfo, id string) int { return cmp.Compare(h.ID, id) })
	if !ok {
		return HostInfo{}, false
	}
	return hosts[i], true
}
