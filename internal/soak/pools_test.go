package soak_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
	"unsafe"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/pm"
	"example.com/rpcool/pm/fams"
)

// The books of a client's own transactions.
const (
	updateBook = iota
	parallelBook
	acrossBook
)

func (c *client) poolJobs() (jobs []job) {
	var noDaemon []errs.Kind
	if !cast[c.host].steady {
		noDaemon = []errs.Kind{errs.NoDaemon}
	}
	add := func(kind string, pace time.Duration, allowed []errs.Kind, run work) {
		jobs = append(jobs, job{kind, int(c.host), pace, allowed, run})
	}
	for _, name := range c.host.pools() {
		add("Update in a "+name+" pool", 500*time.Millisecond, nil, func(ctx context.Context, r *rand.Rand) error {
			return c.update(ctx, r, name, updateBook, c.vaults[name].Update)
		})
		add("UpdateParallel in a "+name+" pool", 500*time.Millisecond, nil, func(ctx context.Context, r *rand.Rand) error {
			return c.update(ctx, r, name, parallelBook, c.vaults[name].UpdateParallel)
		})
		add("openings and audits of a "+name+" pool", rushingPace, noDaemon, func(ctx context.Context, _ *rand.Rand) (err error) {
			acked := c.board.acks(c.host, name).now()
			v, err := openVault(ctx, name, pm.ReadOnly())
			if err != nil {
				return err
			}
			defer closing(&err, v)
			return v.audit(ctx, name, acked)
		})
	}
	add("UpdateAll", time.Second, nil, c.updateBoth)
	add("Syncs of a failure-atomic file", 2*time.Second, nil, c.syncFile)
	if !c.confined {
		// A collection has the host's other pools open, so they cannot be removed.
		add("exports, imported and audited", 30*time.Second, append(noDaemon, errs.Busy), c.exportBoth)
		add("Collect", 20*time.Second, noDaemon, c.collect)
	}
	return jobs
}

var errChangeOfMind = errors.New("change of mind")

// update rolls some transactions back, after all of their changes.
func (c *client) update(ctx context.Context, r *rand.Rand, name string, book int, update func(context.Context, func(*pm.Tx) error) error) error {
	v, alone := c.vaults[name], book == updateBook
	book += c.id * booksPerClient
	var number uint64
	err := update(ctx, func(tx *pm.Tx) (err error) {
		c.show(tx)
		if number, err = v.record(tx, book, r.Uint64()); err != nil {
			return err
		}
		if alone && r.IntN(16) == 0 {
			err = v.replaceBulk(tx, r)
		}
		if err == nil && name == diskPool && r.IntN(4) == 0 {
			cycle := new(litter)
			cycle.Next = &litter{cycle}
			_, err = heap.Clone(tx, cycle)
		}
		if err == nil && r.IntN(8) == 0 {
			return errChangeOfMind
		}
		return err
	})
	if errors.Is(err, errChangeOfMind) {
		return errNothing
	} else if err != nil {
		return err
	}
	return c.board.acks(c.host, name).acknowledge(book, number)
}

func (c *client) updateBoth(ctx context.Context, r *rand.Rand) error {
	disk, flush, book := c.vaults[diskPool], c.vaults[flushPool], c.id*booksPerClient+acrossBook
	var number uint64
	if err := pm.UpdateAll(ctx, []*pm.Pool{disk.Pool, flush.Pool}, func(txs []*pm.Tx) (err error) {
		c.show(txs[0])
		if err := agree(disk.bank, flush.bank); err != nil {
			return err
		}
		amount := 1 + r.Int64N(1000)
		disk.receive(txs[0], amount)
		flush.receive(txs[1], -amount)
		if _, err = disk.record(txs[0], book, r.Uint64()); err == nil {
			number, err = flush.record(txs[1], book, r.Uint64())
		}
		return err
	}); err != nil {
		return err
	}
	return errors.Join(c.board.acks(c.host, diskPool).acknowledge(book, number), c.board.acks(c.host, flushPool).acknowledge(book, number))
}

func (c *client) exportBoth(ctx context.Context, _ *rand.Rand) error {
	disk, flush := "copy/"+c.name+"/disk", "copy/"+c.name+"/flush"
	remove := func() error {
		for _, name := range []string{disk, flush} {
			if err := pm.Remove(ctx, name); err != nil && !errors.Is(err, pm.ErrNotFound) {
				return err
			}
		}
		return nil
	}
	if err := remove(); err != nil { // what a fault left
		return err
	}
	diskAcked, flushAcked := c.board.acks(c.host, diskPool).now(), c.board.acks(c.host, flushPool).now()
	var file bytes.Buffer
	if err := pm.Export(ctx, &file, c.vaults[diskPool].Pool, c.vaults[flushPool].Pool); err != nil {
		return err
	}
	opts := []pm.Option{pm.WithName(flushPool, flush)}
	if c.host != hostC { // Collect must have all of its neighbours' locks at once, which is hard enough on the busier hosts
		opts = append(opts, pm.SelfContained())
	}
	if err := pm.Import(ctx, &file, disk, opts...); err != nil {
		return err
	}
	if err := auditBoth(ctx, disk, flush, diskAcked, flushAcked); err != nil {
		return err
	}
	if err := remove(); !errors.Is(err, pm.ErrBusy) {
		return err
	}
	return nil
}

// auditBoth is for a disk pool and a flush pool that nobody is changing.
func auditBoth(ctx context.Context, diskName, flushName string, diskAcked, flushAcked counts, opts ...pm.Option) (err error) {
	disk, err := openVault(ctx, diskName, opts...)
	if err != nil {
		return err
	}
	defer closing(&err, disk)
	flush, err := openVault(ctx, flushName, opts...)
	if err != nil {
		return err
	}
	defer closing(&err, flush)
	if err := disk.audit(ctx, diskPool, diskAcked); err != nil {
		return err
	}
	if err := flush.audit(ctx, flushPool, flushAcked); err != nil {
		return err
	}
	return agree(disk.bank, flush.bank)
}

// collect needs no grace, since every object is linked by the transaction that makes it, or never.
func (c *client) collect(ctx context.Context, _ *rand.Rand) error {
	garbage, err := c.vaults[diskPool].Collect(ctx, pm.WithGrace(time.Millisecond))
	c.board.Actors[c.id].Collected.Add(garbage.Objects)
	return err
}

// syncFile fills the file from the number of its Sync, and leaves changes that must not last.
func (c *client) syncFile(context.Context, *rand.Rand) (err error) {
	const size = 32 << 10
	f, err := fams.Open(c.path(c.name+".fams"), size)
	if err != nil {
		return err
	}
	defer closing(&err, f)
	words, synced := unsafe.Slice((*uint64)(unsafe.Pointer(&f.Bytes()[0])), size/8), &c.board.Actors[c.id].Synced
	number := words[0]
	if last := synced.Load(); number != last && number != last+1 {
		return fmt.Errorf("lost commit: the file is at Sync %d, and %d was acknowledged", number, last)
	}
	if err := filled(words, number); err != nil && number > 0 {
		return fmt.Errorf("torn Sync: %w", err)
	}
	synced.Store(number)
	fill(words, number+1)
	if err := f.Sync(); err != nil {
		return err
	}
	synced.Store(number + 1)
	fill(words, 0)
	return nil
}
