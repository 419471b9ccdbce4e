package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
)

const (
	exchangeTimeout = 10 * time.Second
	briefTimeout    = time.Second // once etcd is known to be unreachable

	// maxTxnKeys is how many keys one transaction changes. etcd allows 128
	// operations, less those of the transactions around it.
	maxTxnKeys = 64
)

// exchange runs f with the turn held, under a context that also ends at Close
// and after a timeout.
func (h *Host) exchange(ctx context.Context, f func(context.Context) error) error {
	if h.silent() {
		return h.exchangeWithin(ctx, briefTimeout, f)
	}
	return h.exchangeWithin(ctx, exchangeTimeout, f)
}

func (h *Host) exchangeWithin(ctx context.Context, timeout time.Duration, f func(context.Context) error) (err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer context.AfterFunc(h.life, cancel)()
	select {
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
		if err = h.usable(); err == nil {
			err = f(ctx)
		}
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil && h.life.Err() != nil {
		return errClosed
	}
	return h.explain(err)
}

// explain gives a kind, and advice, to an error from etcd's client.
func (h *Host) explain(err error) error {
	if err == nil || errs.KindOf(err) != errs.None || errors.Is(err, context.Canceled) {
		return err
	}
	is := func(target error) bool { return errors.Is(err, target) }
	if slices.ContainsFunc([]error{rpctypes.ErrPermissionDenied, rpctypes.ErrUserEmpty, rpctypes.ErrAuthFailed}, is) {
		return errs.Denied.Errorf("etcd at %v refused; log in as a user who may read and write the keys under %q: %w", h.cli.Endpoints(), h.keys, err)
	}
	if is(rpctypes.ErrNoSpace) {
		return errs.NoCluster.Errorf("etcd at %v is full; compact and defragment it, then disarm its alarm: %w", h.cli.Endpoints(), err)
	}
	return errs.NoCluster.Errorf("no answer from etcd at %v; check that it runs and has a quorum: %w", h.cli.Endpoints(), err)
}

func absent(key string) clientv3.Cmp { return unchanged(key, 0) }

// unchanged holds if key was last written at revision, or is absent and revision is 0.
func unchanged(key string, revision int64) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(key), "=", revision)
}

func hasValue(key, value string) clientv3.Cmp {
	return clientv3.Compare(clientv3.Value(key), "=", value)
}

// read returns keys as they were at one moment, with nil for an absent one.
func (h *Host) read(ctx context.Context, keys ...string) ([]*mvccpb.KeyValue, error) {
	var gets []clientv3.Op
	for _, key := range keys {
		gets = append(gets, clientv3.OpGet(key))
	}
	resp, err := h.cli.Txn(ctx).Then(gets...).Commit()
	if err != nil {
		return nil, err
	}
	found := make([]*mvccpb.KeyValue, len(keys))
	for i, r := range resp.Responses {
		if kvs := r.GetResponseRange().Kvs; len(kvs) > 0 {
			found[i] = kvs[0]
		}
	}
	return found, nil
}

// commit applies ops and returns their revision, or returns 0 if a condition
// fails. Every write but registration goes through it, and is fenced: a run
// that has been replaced or evicted changes nothing. It needs the turn.
func (h *Host) commit(ctx context.Context, conditions []clientv3.Cmp, ops ...clientv3.Op) (revision int64, err error) {
	fence := []clientv3.Cmp{hasValue(h.keys.host(h.self.host), h.record), absent(h.keys.gone(h.self.host))}
	for {
		resp, err := h.cli.Txn(ctx).If(fence...).Then(clientv3.OpTxn(conditions, ops, nil)).Commit()
		switch {
		case err != nil:
			return 0, err
		case resp.Succeeded && resp.Responses[0].GetResponseTxn().Succeeded:
			return resp.Header.Revision, nil
		case resp.Succeeded:
			return 0, nil
		}
		if err := h.register(ctx); err != nil { // the fence also fails when etcd has lost its data
			return 0, err
		}
	}
}

// version is a key as it was seen.
type version struct {
	key      string
	revision int64
}

// deleteSeen deletes each key only as it was seen, so a request that arrives
// late cannot undo a later taking of it. It stops, and returns false, when a
// condition fails.
func (h *Host) deleteSeen(ctx context.Context, conditions []clientv3.Cmp, seen ...version) (done bool, err error) {
	for batch := range slices.Chunk(seen, maxTxnKeys) {
		var ops []clientv3.Op
		for _, v := range batch {
			ops = append(ops, clientv3.OpTxn([]clientv3.Cmp{unchanged(v.key, v.revision)}, []clientv3.Op{clientv3.OpDelete(v.key)}, nil))
		}
		if revision, err := h.commit(ctx, conditions, ops...); revision == 0 {
			return false, err
		}
	}
	return true, nil
}

// during says what was being done when err, which may be nil, happened.
func during(err error, format string, args ...any) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", fmt.Sprintf(format, args...), err)
}
