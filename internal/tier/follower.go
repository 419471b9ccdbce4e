package tier

import (
	"encoding/binary"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/window"
)

// Follower is a member's mapping of a tiered pool. A thread sleeps in the kernel
// for it, and wakes only when the daemon starts a round.
type Follower struct {
	*File
	mapping *window.Mapping
	tiers   *gate.Tiers
	token   gate.Token
	closing atomic.Bool
	ended   chan struct{}
}

// Map maps a pool from its two files, until Close. flags are for the fast one.
func Map(fast, slow media.OS, place mem.Range, writes bool, flags int, tiers *gate.Tiers, token gate.Token) (_ *Follower, err error) {
	f := &Follower{File: NewFile(fast, slow, place.Size), tiers: tiers, token: token, ended: make(chan struct{})}
	tiers.Acknowledge(token, 0)
	if f.mapping, err = window.MapSplit(fast.File, window.Second{File: slow.File, PartBytes: chunkBytes, Has: f.placedSlow}, place, writes, flags); err != nil {
		return nil, err
	}
	round := tiers.Round()
	if err := f.follow(); err != nil {
		_ = f.mapping.Close() // the first error says more
		return nil, err
	}
	tiers.Acknowledge(token, round)
	go f.run(round)
	return f, nil
}

func (f *Follower) placedSlow(chunk uintptr) bool { return chunk >= f.first() && f.tiers.Slow(chunk) }

func (f *Follower) follow() error {
	f.Follow(f.placedSlow)
	return f.mapping.Follow(f.placedSlow)
}

func (f *Follower) run(seen uint32) {
	defer close(f.ended)
	for !f.closing.Load() {
		round := f.tiers.Round()
		switch {
		case round == seen:
			f.tiers.AwaitRound(seen)
		case f.follow() != nil: // the kernel is short of memory or of mappings; writers wait meanwhile
			time.Sleep(10 * time.Millisecond)
		default:
			f.probe(f.tiers.Probe(), round)
			f.tiers.Acknowledge(f.token, round)
			seen = round
		}
	}
}

// Limits of a probe.
const (
	probeChunks  = 256
	maxProbeTime = 250 * time.Millisecond
)

// probe drops this process's page table entries for some chunks, which costs it a
// fault where it next touches one, and later looks which have any again.
func (f *Follower) probe(p gate.Probe, round uint32) {
	first, n := uintptr(p.First), uintptr(p.Chunks)
	if n == 0 || n > probeChunks || first+n > f.Chunks() {
		return
	}
	pagemap, err := os.Open("/proc/self/pagemap")
	if err != nil {
		return
	}
	defer func() { _ = pagemap.Close() }() // it was only read
	base := f.mapping.Base + first*chunkBytes
	if unix.Madvise(mem.Bytes(base, n*chunkBytes), unix.MADV_DONTNEED) != nil {
		return
	}
	const nap = 10 * time.Millisecond
	for left := min(time.Duration(p.Micros)*time.Microsecond, maxProbeTime); left > 0 && !f.closing.Load() && f.tiers.Round() == round; left -= nap {
		time.Sleep(min(left, nap))
	}
	const present = 1 << 63
	entries := make([]byte, 8*puddle.Pages)
	for i := range n {
		if _, err := pagemap.ReadAt(entries, int64((base+i*chunkBytes)/mem.PageBytes*8)); err != nil {
			return
		}
		for at := 0; at < len(entries); at += 8 {
			if binary.LittleEndian.Uint64(entries[at:])&present != 0 {
				f.tiers.Touch(first+i, round)
				break
			}
		}
	}
}

// Close unmaps the pool. The board must still be mapped.
func (f *Follower) Close() error {
	for f.closing.Store(true); ; {
		f.tiers.Rouse()
		select {
		case <-f.ended:
			err := f.mapping.Close()
			f.tiers.Withdraw(f.token)
			return err
		case <-time.After(time.Millisecond): // it had not yet gone to sleep
		}
	}
}
