package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/connectivity"
)

var errWatchEnded = errors.New("the watch ended")

// cache is the cluster as the watch last saw it. Only the watching goroutine
// writes it, and that one reads it without the lock.
type cache struct {
	mu      sync.Mutex
	view    *view
	hosts   []HostInfo // replaced, never edited
	changed chan struct{}
}

// watch keeps the cache current until Close. Whatever ends one watch of etcd,
// be it compaction, a lost leader or an expired token, it lists again and
// watches from there.
func (h *Host) watch() {
	delay := firstRetry
	for {
		began := time.Now()
		err := h.follow()
		if time.Since(began) > longestRetry {
			delay = firstRetry
		}
		for {
			if err != nil && h.life.Err() == nil {
				h.log.Warn("the view of the cluster may be out of date", "error", h.explain(err), "retry", delay)
				select {
				case <-h.life.Done():
				case <-h.relist:
				case <-time.After(delay):
				}
				delay = min(2*delay, briefTimeout)
			}
			if h.life.Err() != nil {
				return
			}
			if err = h.list(h.life); err == nil {
				break
			}
		}
	}
}

// list fills the cache afresh.
func (h *Host) list(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), exchangeTimeout)
	defer cancel()
	h.relist.withdraw()
	v, err := h.snapshot(ctx)
	if err != nil {
		return err
	}
	h.cache.mu.Lock()
	before := h.cache.view
	h.cache.view = v
	h.cache.recount()
	h.cache.mu.Unlock()

	h.mu.Lock()
	defer h.mu.Unlock()
	if before != nil {
		if v.revision < before.revision {
			h.ended[before.value(h.keys.epoch())] = true
		}
		h.repair.post() // etcd may have lost anything meanwhile
	}
	h.notice(v, slices.Collect(maps.Keys(h.names)), true)
	return nil
}

// follow applies etcd's changes to the cache. It returns nil when asked to list
// again, or when no member is connected: an etcd that has lost its data, or was restored,
// has a lower revision, and the client would resume a watch that hears nothing.
func (h *Host) follow() error {
	// A member cut off from its leader would otherwise keep the watch, and say nothing.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(h.life))
	defer cancel()
	h.wg.Go(func() {
		if h.cli.ActiveConnection().WaitForStateChange(ctx, connectivity.Ready) {
			h.relist.post()
		}
	})
	changes := h.cli.Watch(ctx, string(h.keys), clientv3.WithPrefix(), clientv3.WithRev(h.cache.view.revision+1))
	for {
		select {
		case <-h.relist:
			return nil
		case resp, open := <-changes:
			if !open {
				return errWatchEnded
			}
			if err := resp.Err(); err != nil {
				return err
			}
			h.apply(resp.Events)
		}
	}
}

func (h *Host) apply(events []*clientv3.Event) {
	var names []string
	v := h.cache.view
	h.cache.mu.Lock()
	for _, event := range events {
		key := string(event.Kv.Key)
		if v.revision = event.Kv.ModRevision; event.Type == mvccpb.Event_DELETE {
			delete(v.kvs, key)
		} else {
			v.kvs[key] = event.Kv
		}
		if name, ok := strings.CutPrefix(key, h.keys.name("")); ok {
			names = append(names, name)
		}
	}
	others := len(names) < len(events)
	if others {
		h.cache.recount()
	}
	h.cache.mu.Unlock()

	h.mu.Lock()
	defer h.mu.Unlock()
	h.notice(v, names, others)
}

// recount derives the hosts from the view, with mu held.
func (c *cache) recount() {
	if hosts := c.view.hosts(); !slices.Equal(hosts, c.hosts) {
		c.hosts = hosts
		close(c.changed)
		c.changed = make(chan struct{})
	}
}

// notice reacts, with mu held, to changes of names and perhaps of other keys.
func (h *Host) notice(v *view, names []string, others bool) {
	for _, name := range names {
		h.noticeName(v, name)
	}
	if !others {
		return
	}
	if v.value(h.keys.live(h.self.host)) != h.self.String() {
		h.repair.post()
	}
	for _, p := range h.pods {
		p.noticePools(v)
	}
}
