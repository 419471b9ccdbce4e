package soak_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/seal"
)

type job struct {
	kind    string        // what is counted together
	server  int           // the actor that it calls, or the daemon
	pace    time.Duration // its mean pause
	allowed []errs.Kind   // the errors that the faults can cause
	run     work
}

type work func(ctx context.Context, r *rand.Rand) error

// errNothing is a run of a job that was right, but did not do what the job is there for.
var errNothing = errors.New("nothing was done")

type client struct {
	*part
	vaults  map[string]vault
	working sync.RWMutex // held for reading by each job that runs
	urge    atomic.Pointer[urge]
	dials   []func(context.Context) io.Closer // of the connections that it keeps; nil for one that failed
}

// urge cuts pauses short. In a calm every job runs once. In a rush a few of the
// lighter ones run without a pause, so that the next fault finds them at work.
type urge struct {
	all   bool
	began time.Time
	over  chan struct{} // closed when there is another
}

const (
	rushTime    = 20 * time.Millisecond
	rushingPace = 15 * time.Second // of the slowest job that joins a rush
)

// jobs is the same list in the test and in the client.
func (c *client) jobs() []job {
	jobs := c.poolJobs()
	for id, a := range cast {
		if a.role == "server" && (a.host == c.host || !c.confined) {
			jobs = append(jobs, c.callJobs(id)...)
		}
	}
	return jobs
}

func runClient(ctx context.Context, args []string) (err error) {
	c := &client{part: newPart(args), vaults: map[string]vault{}}
	c.urge.Store(&urge{over: make(chan struct{})})
	urgeOn := func(all bool) { close(c.urge.Swap(&urge{all, time.Now(), make(chan struct{})}).over) }
	orders := map[string]func(){
		"rush": func() { urgeOn(false) },
		"calm": func() { urgeOn(true) },
		"rest": func() { c.working.Lock(); fmt.Println("resting") },
		"work": c.working.Unlock,
	}
	start := context.WithoutCancel(ctx)
	if c.confined && c.Confinement {
		if err := seal.Confine(start); err != nil {
			return err
		}
	}
	for _, name := range c.host.pools() {
		if c.vaults[name], err = c.open(start, name); err != nil {
			return err
		}
		defer closing(&err, c.vaults[name])
	}
	first := c.urge.Load() // so that no job misses an order that came early
	go obey(orders)
	var jobs, dials sync.WaitGroup
	for i, j := range c.jobs() {
		r := rand.New(rand.NewPCG(c.Seed, c.board.Actors[c.id].Lives.Load()<<16+uint64(c.id<<8+i)))
		jobs.Go(func() { c.repeat(ctx, i, j, r, first) })
	}
	conns := make([]io.Closer, len(c.dials))
	for i, dial := range c.dials {
		dials.Go(func() { conns[i] = dial(ctx) })
	}
	dials.Wait()
	fmt.Println("ready")
	jobs.Wait()
	for _, conn := range conns {
		if conn != nil {
			closing(&err, conn)
		}
	}
	return err
}

func (c *client) repeat(ctx context.Context, index int, j job, r *rand.Rand, urge *urge) {
	mine := &c.board.Actors[c.id]
	var until time.Time // of the rush that the job has joined
	for failed := false; ; {
		pause := time.Duration(r.Int64N(int64(2 * j.pace)))
		if failed {
			pause = min(pause, 300*time.Millisecond)
		} else if time.Now().Before(until) {
			pause = 0
		}
		for due, waits := time.After(pause), true; waits; {
			select {
			case <-ctx.Done():
				return
			case <-due:
				waits = false
			case <-urge.over:
				if urge = c.urge.Load(); urge.all {
					waits = false
				} else if j.pace <= rushingPace && r.IntN(8) == 0 {
					waits, until = false, urge.began.Add(rushTime)
				}
			}
		}
		c.working.RLock()
		err := j.run(ctx, r)
		c.working.RUnlock()
		switch failed = err != nil; {
		case !failed:
			mine.Done[index].Add(1)
		case ctx.Err() != nil && (errors.Is(err, ctx.Err()) || status.Code(err) == codes.Canceled):
			return
		case errors.Is(err, errNothing):
		default:
			i := slices.IndexFunc(j.allowed, func(k errs.Kind) bool { return errors.Is(err, k) })
			if i < 0 {
				fmt.Printf("%s%s with %s: %q\n", wrong, j.kind, cast[j.server].name, err)
				return
			}
			mine.Errors[j.allowed[i]].Add(1)
			fmt.Fprintf(os.Stderr, "%s %s with %s: %v\n", time.Now().Format(time.StampMilli), j.kind, cast[j.server].name, err)
		}
	}
}

// closing adds the error of Close, which no fault excuses, to a job's.
func closing(err *error, c io.Closer) {
	if closeErr := c.Close(); closeErr != nil {
		*err = fmt.Errorf("close %T: %v, after %v", c, closeErr, *err)
	}
}
