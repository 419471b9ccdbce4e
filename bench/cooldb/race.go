package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"time"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/examples/cooldb/store"
)

// client makes one call at a time.
type client interface {
	put(context.Context, []store.Document) error
	find(context.Context, store.Search, reading, *tally) error
	io.Closer
}

type contender struct {
	name   string
	listen func(ctx context.Context, s *store.Store, dir string) (serve func() error, _ error)
	dial   func(ctx context.Context, dir string) (client, error)
}

var contenders = []contender{{"RPCool", serveRPCool, dialRPCool}, {"gRPC", serveGRPC, dialGRPC}}

// result is each contender's seconds in each round.
type result [2][]float64

// race is one row: a daemon, and a server and a client for each contender.
type race struct {
	*bench
	row
	clients []client
}

func (b *bench) runRow(ctx context.Context, w row) (err error) {
	parent := "/dev/shm"
	if w.onDisk {
		parent = b.diskDir
	}
	var undo harness.Cleanups
	defer func() { err = errors.Join(err, undo.UndoTo(0)) }()
	dir, err := undo.TempDir(parent, "rpcool-cooldb")
	if err != nil {
		return err
	}
	r := race{bench: b, row: w}
	for _, role := range []string{"daemon", contenders[0].name, contenders[1].name} {
		p, err := child.StartRole(ctx, role, dir, w.durability.String(), r.profilePath(role))
		if err != nil {
			return err
		}
		undo.Later(p.Stop)
	}
	for _, c := range contenders {
		conn, err := c.dial(ctx, dir)
		if err != nil {
			return err
		}
		undo.Later(conn.Close)
		r.clients = append(r.clients, conn)
	}
	return harness.Profiled(r.profilePath("client"), func() error {
		if err := r.build(ctx); err != nil {
			return err
		}
		if w.batch != largeBatch { // how a store was built does not matter to a search's time
			return errors.Join(r.searchAll(ctx, r.clients[0], everything), r.searchAll(ctx, r.clients[1], everything))
		}
		return errors.Join(r.search(ctx, twoMembers), r.search(ctx, everything))
	})
}

func (r race) profilePath(role string) string {
	return harness.ProfilePath(r.profileDir, r.name()+"-"+role)
}

// round gives each contender a turn. Every other one goes in reverse, so that drift favours neither.
func (r race) round(res *result, turn func(client) error) error {
	first := len(res[0]) % 2
	for _, i := range []int{first, 1 - first} {
		runtime.GC() // so that no turn pays for another's garbage
		start := time.Now()
		if err := turn(r.clients[i]); err != nil {
			return fmt.Errorf("%s: %w", contenders[i].name, err)
		}
		res[i] = append(res[i], time.Since(start).Seconds())
	}
	return nil
}

// build stores an equal share of the documents in each round.
func (r race) build(ctx context.Context) error {
	var res result
	for n := range r.Rounds {
		docs := r.corpus.documents(n*r.Documents/r.Rounds, (n+1)*r.Documents/r.Rounds)
		err := r.round(&res, func(c client) error {
			for batch := range slices.Chunk(docs, r.batch) {
				if err := c.put(ctx, batch); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	r.record(r.name()+"/build", res, total)
	return nil
}

var errWrongResult = errors.New("the searches read something else than was stored")

func (r race) searchAll(ctx context.Context, c client, how reading) error {
	var got tally
	for _, s := range r.searches {
		if err := c.find(ctx, s, how, &got); err != nil {
			return err
		}
	}
	if want := r.expected[how]; got != want {
		return fmt.Errorf("%w: %+v, not %+v", errWrongResult, got, want)
	}
	return nil
}

// search makes all the searches in each round.
func (r race) search(ctx context.Context, how reading) error {
	var res result
	for range r.Rounds {
		if err := r.round(&res, func(c client) error { return r.searchAll(ctx, c, how) }); err != nil {
			return err
		}
	}
	r.record(fmt.Sprint(r.label, "/search/", how), res, figure.Median)
	return nil
}
