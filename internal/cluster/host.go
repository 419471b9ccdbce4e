package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const (
	closeTimeout = 3 * time.Second
	firstRetry   = 100 * time.Millisecond
	longestRetry = 3 * time.Second
)

var errClosed = errs.Closed.Errorf("this host has left the cluster")

// Host is one run of a host in the cluster. It is safe for many goroutines.
type Host struct {
	cli    *clientv3.Client
	log    *slog.Logger
	keys   keyspace
	self   owner
	record string // the value of the host's key: run, address and label
	ttl    time.Duration

	life    context.Context // ends at Close
	end     context.CancelFunc
	evicted chan struct{}
	repair  request // etcd may disagree with names, locks, accounts or pods
	relist  request // the watch may have gone deaf
	wg      sync.WaitGroup
	close   func() error

	due   atomic.Pointer[time.Time] // when the lease ends unless etcd confirms it again
	cache cache

	// turn is held, before mu, for a whole exchange with etcd. It is a channel
	// so that a context can end the wait.
	turn    chan struct{}
	epoch   string // the cluster's when this run last registered
	dated   int64  // the revision of its key then, which each registration raises
	lease   clientv3.LeaseID
	renewal renewal
	earlier map[string][]mem.Range // until Forget
	adopted bool                   // pools has every pool given to Join, so any other extent can go

	mu        sync.Mutex      // never held across a request to etcd
	stopped   error           // why the Host grants and claims no more
	ended     map[string]bool // epochs whose revision was seen to fall
	heaps     account
	pools     account
	shunned   extentSet  // of the window: earlier runs may map them, though etcd had them as another's
	conflicts []conflict // ascending; conflicts[i] is why pools.blocked[i] is blocked
	names     map[string]claim
	locks     map[string]bool // by host id
	pods      []*Pod          // appended to with the turn held too
}

// Join starts a run of a host: it takes a lease, frees the names of the host's
// earlier run, takes the extents of pools and then a first extent for heaps. The
// context bounds only the joining. The caller closes cli, after the Host.
func Join(ctx context.Context, cli *clientv3.Client, cfg Config) (*Host, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	self, keys, start := owner{run: rand.Text(), host: cfg.Host}, keyspace(cfg.Prefix+keyVersion), nextSearchStart()
	h := &Host{
		heaps:   newAccount(self, keys.extents(), windowGrid, start, 0),
		pools:   newAccount(owner{poolsRun, cfg.Host}, keys.extents(), windowGrid, append(lastingSearch(start), 0)...),
		cli:     cli,
		log:     cfg.Log,
		keys:    keys,
		self:    self,
		record:  self.run + " " + cfg.Address + " " + cfg.Label,
		ttl:     cfg.Lease,
		earlier: maps.Clone(cfg.Earlier),
		evicted: make(chan struct{}),
		repair:  make(request, 1),
		relist:  make(request, 1),
		cache:   cache{changed: make(chan struct{})},
		turn:    make(chan struct{}, 1),
		ended:   make(map[string]bool),
		names:   make(map[string]claim),
		locks:   make(map[string]bool),
	}
	h.heaps.spare = spareExtents
	h.life, h.end = context.WithCancel(context.Background())
	h.close = sync.OnceValue(h.leave)
	h.hear(h.ttl)
	if err := h.exchange(ctx, func(ctx context.Context) error { return h.enter(ctx, cfg.Pools) }); err != nil {
		h.end()
		if h.lease != clientv3.NoLease {
			err = errors.Join(err, h.Close())
		}
		return nil, during(err, "joining the cluster")
	}
	h.wg.Go(h.maintain)
	h.wg.Go(h.watch)
	return h, nil
}

func (h *Host) enter(ctx context.Context, pools []mem.Range) error {
	if err := h.register(ctx); err != nil {
		return err
	}
	if err := h.adoptPools(ctx, pools); err != nil {
		return err
	}
	if err := h.restoreEarlier(ctx); err != nil {
		return err
	}
	// Earlier runs of this host may be what fills the window, and only a host
	// that has joined can forget them.
	first, err := h.takeExtents(ctx, &h.heaps, grantAlign)
	if err != nil && !errors.Is(err, errs.Full) {
		return err
	}
	for _, e := range first {
		h.heaps.add(e)
	}
	return h.list(ctx)
}

// Run returns the id of this run: ASCII letters and digits, never used before.
func (h *Host) Run() string { return h.self.run }

// Close frees the host's names and its empty extents, of the window and of
// devices. Extents with pools stay taken, and so do seats. So do extents with
// heaps, which the host's next run finds with Leftovers.
func (h *Host) Close() error { return h.close() }

func (h *Host) leave() error {
	h.end()
	h.turn <- struct{}{} // kept: there are no more exchanges
	h.wg.Wait()
	h.mu.Lock()
	h.stopped = errClosed
	for _, a := range h.ownAccounts() {
		a.shed(0)
	}
	h.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	err := h.deregister(ctx)
	if h.isEvicted() {
		err = nil // what it held is for others to free
	}
	err = errors.Join(err, h.revoke(ctx, h.lease))
	return during(h.explain(err), "leaving the cluster (names expire by themselves; the next start frees the addresses)")
}

// ownAccounts returns the accounts of which this run knows every grant. It needs the turn.
func (h *Host) ownAccounts() []*account {
	accounts := []*account{&h.heaps}
	if h.adopted {
		accounts = append(accounts, &h.pools)
	}
	for _, p := range h.pods {
		accounts = append(accounts, &p.heaps)
	}
	return accounts
}

func (h *Host) usable() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.stopped
}

// request holds a token while a goroutine has something to do.
type request chan struct{}

func (r request) post() {
	select {
	case r <- struct{}{}:
	default:
	}
}

func (r request) withdraw() {
	select {
	case <-r:
	default:
	}
}

// maintain repairs etcd on request, until Close or eviction.
func (h *Host) maintain() {
	var retry <-chan time.Time
	delay := firstRetry
	for {
		select {
		case <-h.life.Done():
			return
		case <-h.evicted:
			return
		case <-h.repair:
		case <-retry:
		}
		err := h.exchangeWithin(h.life, exchangeTimeout, h.reconcile)
		if err == nil || h.usable() != nil || h.life.Err() != nil {
			retry, delay = nil, firstRetry
			continue
		}
		h.log.Warn("etcd does not match this host's names and addresses", "error", err, "retry", delay)
		retry, delay = time.After(delay), min(2*delay, longestRetry)
	}
}

// reconcile makes etcd agree with the Host's memory. Addresses come first,
// because another host could take them from an emptied etcd.
func (h *Host) reconcile(ctx context.Context) error {
	err := h.register(ctx)
	if err != nil {
		return err
	}
	for _, a := range h.ownAccounts() {
		err = errors.Join(err, h.restoreExtents(ctx, a, h.heldBy(a)), h.returnExtents(ctx, a))
	}
	err = errors.Join(err, h.restoreEarlier(ctx))
	for _, p := range h.pods {
		err = errors.Join(err, p.restore(ctx))
	}
	return errors.Join(err, h.repairLeased(ctx))
}
