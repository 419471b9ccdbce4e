package tier

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
)

// Mover is the daemon's side of an open pool. It has a seat, and keeps
// writers out with a view. It is for one goroutine at a time.
type Mover struct {
	*File
	Gate *gate.Gate
	// Arriving, if it is not nil, is told of a range of the fast file that is about to be filled.
	Arriving func(off, size int64)
	// Evict, likewise, is told of one of the slow file that is unlikely to be read.
	// An error says that the disk may not have it.
	Evict func(off, size int64) error
}

const (
	// GroupChunks is how many puddles move at once: 16 MiB, which a disk writes at its full rate.
	GroupChunks = 8
	// maxStretches bounds the mappings that a member needs; the kernel allows 65,530 by default.
	maxStretches = 8192

	followPatience = 200 * time.Millisecond // for a member to follow, while writers run
	stillPatience  = 20 * time.Millisecond  // and while they wait
	viewPatience   = 100 * time.Millisecond // for the writers to leave
)

// Publish puts every place on the board, and starts a round.
func (m *Mover) Publish() uint32 {
	for chunk := range m.Chunks() {
		if slow := m.IsSlow(chunk); slow != m.Gate.Tiers.Slow(chunk) {
			m.Gate.Tiers.Place(chunk, slow)
		}
	}
	return m.Gate.Tiers.Announce(gate.Probe{})
}

// await returns once every member has followed a round. patience may be 0 for no limit.
func (m *Mover) await(ctx context.Context, round uint32, patience time.Duration) error {
	for began, nap := time.Now(), 50*time.Microsecond; ; nap = min(nap+nap/4, 10*time.Millisecond) {
		laggard, late := m.Gate.Tiers.Laggard(round)
		switch {
		case !late:
			return nil
		case patience > 0 && time.Since(began) > patience:
			return errs.Busy.Errorf("process %d does not answer, so nothing can move; is it stopped?", laggard.PID)
		case ctx.Err() != nil:
			return ctx.Err()
		}
		time.Sleep(nap)
	}
}

func (m *Mover) ping(ctx context.Context, patience time.Duration) error {
	return m.await(ctx, m.Gate.Tiers.Announce(gate.Probe{}), patience)
}

// Probe returns whether members touched each of the chunks of p. One that is stopped touched none.
func (m *Mover) Probe(ctx context.Context, p gate.Probe) (touched []bool) {
	round := m.Gate.Tiers.Announce(p)
	_ = m.await(ctx, round, time.Duration(p.Micros)*time.Microsecond+followPatience)
	for i := range p.Chunks {
		touched = append(touched, m.Gate.Tiers.Touched(uintptr(p.First+i), round))
	}
	return touched
}

// tooScattered reports whether moving chunks, which are in order, would add stretches beyond the limit.
func (m *Mover) tooScattered(chunks []uintptr) bool {
	var before, after int
	for chunk, was, will := uintptr(0), false, false; chunk < m.Chunks(); chunk++ {
		is := m.IsSlow(chunk)
		_, moves := slices.BinarySearch(chunks, chunk)
		if is != was {
			before++
		}
		if (is != moves) != will {
			after++
		}
		was, will = is, is != moves
	}
	return after > max(before, maxStretches)
}

// Move moves chunks, which are in order and all in the other tier. After an error
// they are where they were, unless the pool has failed or ctx has ended.
//
// Once the places are stored it cannot give up, and writers wait for every member. So it
// first asks them all to answer: only one that is stopped in the moment between can hold it up.
func (m *Mover) Move(ctx context.Context, chunks []uintptr, toSlow bool) error {
	if m.tooScattered(chunks) {
		return errs.Limit.Errorf("its chunks are in %d stretches, and nothing more can move", maxStretches)
	}
	if err := m.ping(ctx, followPatience); err != nil {
		return err
	}
	if err := m.prepare(ctx, chunks, toSlow); err != nil {
		if m.Release(chunks, toSlow); errors.Is(err, errs.Storage) {
			m.fail()
		}
		return err
	}
	if err := m.Switch(chunks, toSlow); err != nil {
		m.fail()
		m.Gate.LeaveView()
		return err
	}
	if err := m.finish(ctx); err != nil {
		return err
	}
	m.Release(chunks, !toSlow)
	if toSlow && m.Evict != nil {
		for off, size := range adjacent(chunks) {
			if err := m.Evict(off, size); err != nil {
				m.fail()
				return err
			}
		}
	}
	return nil
}

// fail has the pool take no more writes.
func (m *Mover) fail() {
	m.Gate.Failed.CompareAndSwap(0, gate.StorageFailed)
	m.Gate.Wake()
}

// prepare returns nil in a view, with both tiers holding the chunks.
func (m *Mover) prepare(ctx context.Context, chunks []uintptr, toSlow bool) error {
	if used, err := m.Used(); err == nil && !toSlow && m.Arriving != nil {
		for off, size := range adjacent(slices.DeleteFunc(slices.Clone(chunks), func(chunk uintptr) bool { return !used[chunk] })) {
			m.Arriving(off, size)
		}
	}
	if err := m.Copy(chunks, toSlow); err != nil {
		return err
	}
	entering, cancel := context.WithTimeout(ctx, viewPatience)
	defer cancel()
	if err := m.Gate.EnterView(entering); err != nil {
		return fmt.Errorf("%w: %v", errs.Busy, err)
	}
	err := m.recopy(chunks, toSlow)
	if err == nil {
		err = m.ping(ctx, stillPatience)
	}
	if err == nil && m.Gate.Failed.Load() != 0 { // a writer's log may still be needed
		err = errs.Storage.Errorf("the pool takes no more writes")
	}
	if err != nil {
		m.Gate.LeaveView()
	}
	return err
}

// shutdownPatience is how long a daemon that is ending still waits for members to follow.
const shutdownPatience = time.Second

// finish has the members follow, and ends the view. If it cannot, that stays for the next daemon.
func (m *Mover) finish(ctx context.Context) error {
	round := m.Publish()
	if m.await(ctx, round, 0) != nil {
		if err := m.await(context.WithoutCancel(ctx), round, shutdownPatience); err != nil {
			return err
		}
	}
	if m.Gate.InView() {
		m.Gate.LeaveView()
	}
	return nil
}

// Resume finishes what an earlier daemon's mover, whose seat this has, may have begun.
// The places of a working copy must have been taken from the board.
func (m *Mover) Resume(ctx context.Context) error {
	if !m.Gate.InView() { // then all had followed, unless storing the places failed
		if m.Gate.Failed.Load() == 0 {
			m.Sweep()
		}
		return nil
	}
	if err := m.Settle(); err != nil {
		m.fail()
		m.Gate.LeaveView()
		return err
	}
	err := m.finish(ctx)
	if err == nil {
		m.Sweep()
	}
	return err
}
