package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/rpcool/internal/errs"
)

// HostInfo is a host of the cluster at one moment.
type HostInfo struct {
	ID, Label, Address string

	// Live is true while the host's lease lasts.
	Live bool

	// Left is true if the host closed or was evicted, and holds nothing but its
	// pools' extents and, if it closed, its seats. Nothing waits for its eviction.
	Left bool

	// Evicted is true from its eviction until it joins again.
	Evicted bool

	// Pod is the pod in which it has Seat, or empty.
	Pod  string
	Seat int

	// Revision changes each time the host registers: at Join and after a lapse.
	Revision int64

	// Extents and PoolExtents count the window's extents that it holds for
	// heaps, in any run, and for pools.
	Extents, PoolExtents int

	// EarlierExtents counts those of Extents that runs before its latest hold.
	EarlierExtents int
}

// Hosts returns the cluster's hosts in order of id, this one included. A host
// that is not live stays until it has closed or been evicted, and holds nothing.
// The answer comes from a cache, which stands still while etcd is unreachable.
func (h *Host) Hosts() []HostInfo { return slices.Clone(h.cache.current()) }

// ReadHosts is [Host.Hosts] as etcd has them now.
func (h *Host) ReadHosts(ctx context.Context) ([]HostInfo, error) {
	v, err := h.snapshot(ctx)
	if err != nil {
		return nil, during(h.explain(err), "listing the hosts")
	}
	return v.hosts(), nil
}

// Changed returns a channel that closes at the next change of Hosts. Call it
// before Hosts, so as to miss none.
func (h *Host) Changed() <-chan struct{} {
	h.cache.mu.Lock()
	defer h.cache.mu.Unlock()
	return h.cache.changed
}

func (c *cache) current() []HostInfo {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.hosts
}

// Locate returns the host that serves name, or an error of kind UnknownChannel.
// For a name that is not in the cache it asks etcd, and goes by the cache if no
// answer comes within a second.
func (h *Host) Locate(ctx context.Context, name string) (HostInfo, error) {
	if err := CheckName(name); err != nil {
		return HostInfo{}, err
	}
	if h.life.Err() != nil {
		return HostInfo{}, errClosed
	}
	h.cache.mu.Lock()
	holder := parseOwner(h.cache.view.kvs[h.keys.name(name)].GetValue())
	h.cache.mu.Unlock()
	serves := h.Serves(name)
	if serves {
		holder = h.self
	}
	if info, ok := findHost(h.cache.current(), holder.host); ok && serves == (holder == h.self) {
		return info, nil
	}

	info, found, err := h.lookUp(ctx, name)
	switch {
	case found:
		return info, nil
	case errors.Is(ctx.Err(), context.Canceled):
		return HostInfo{}, ctx.Err()
	case err != nil:
		return HostInfo{}, errs.UnknownChannel.Errorf("no host is known to serve %q (%v)", name, h.explain(err))
	}
	return HostInfo{}, errs.UnknownChannel.Errorf("no host serves %q; start its server, or check the name", name)
}

// lookUp asks etcd which other run has name.
func (h *Host) lookUp(ctx context.Context, name string) (info HostInfo, found bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, briefTimeout)
	defer cancel()
	resp, err := h.cli.Get(ctx, h.keys.name(name))
	if err != nil || len(resp.Kvs) == 0 {
		return HostInfo{}, false, err
	}
	holder := parseOwner(resp.Kvs[0].Value)
	if holder == h.self && !h.Serves(name) {
		return HostInfo{}, false, nil
	}
	if info, found = findHost(h.cache.current(), holder.host); info.Live {
		return info, found, nil
	}
	v, err := h.snapshot(ctx)
	if err != nil {
		return HostInfo{}, false, err
	}
	info, found = findHost(v.hosts(), holder.host)
	return info, found, nil
}

// hostName names a host in a message.
func hostName(id, label string) string {
	if label == "" {
		return fmt.Sprintf("host %q", id)
	}
	return fmt.Sprintf("host %q (%q)", id, label)
}

// nameHost is hostName with the label that the cache, or else etcd, has.
func (h *Host) nameHost(ctx context.Context, id string) string {
	info, ok := findHost(h.cache.current(), id)
	if !ok {
		if kvs, err := h.read(ctx, h.keys.host(id)); err == nil {
			info.Label = parseLabel(kvs[0].GetValue())
		}
	}
	return hostName(id, info.Label)
}

// describe names o in a message.
func (h *Host) describe(ctx context.Context, o owner) string {
	switch o.run {
	case podRun:
		return fmt.Sprintf("pod %q", o.host)
	case poolsRun:
		return "the pools of " + h.nameHost(ctx, o.host)
	case deviceRun, seatRun:
		return h.nameHost(ctx, o.host)
	}
	return fmt.Sprintf("run %s of %s", o.run, h.nameHost(ctx, o.host))
}
