package powerfail

import (
	"context"
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/tier"
	"example.com/rpcool/internal/txn"
	"example.com/rpcool/internal/window"
)

// The roles of a tiered pool's further devices.
const (
	slowFile   = "slow"
	placesFile = "places"
)

// split is store.Files.Split, for the first pool.
func (k *disk) split() {
	fast := k.data(0)
	fast.resize(poolBytes)
	fast.sync()
	k.devices = append(k.devices, newDevice(slowFile, 0, nil, poolBytes), newDevice(placesFile, 0, tier.NewFile(nil, nil, poolBytes).Table(), 0))
}

func (k *disk) tiered(pool int) bool { return k.find(placesFile, pool) != nil }

func (k *disk) slow() *device { return k.find(slowFile, 0)[0].(*device) }

func (k *disk) openTiers() *tier.File {
	return must(tier.OpenFile(k.data(0), k.slow(), k.find(placesFile, 0)[0], poolBytes))
}

// contents is a pool's data, as the daemon opens it.
func (k *disk) contents(pool int) media.File {
	if k.tiered(pool) {
		return k.openTiers()
	}
	return k.data(pool)
}

// pages are those of contents.
func (k *disk) pages(pool int) []*page {
	pages := k.data(pool).pages
	if !k.tiered(pool) {
		return pages
	}
	pages = slices.Clone(pages)
	for s := range k.openTiers().Stretches(0, poolBytes) {
		if s.Slow {
			copy(pages[s.Off/pageBytes:], k.slow().pages[s.Off/pageBytes:][:s.Size/pageBytes])
		}
	}
	return pages
}

// tiers is what an active pool has if it is in two files.
type tiers struct {
	mover     *tier.Mover
	memory    *os.File     // what members map of the slow file
	live      [2][]byte    // the devices' own mappings
	followers []*tier.File // the members' sides
	round     uint32       // that they have followed
}

// split does what daemon/tiered.go does for a pool that is opened, with a fast tier of two chunks.
func (a *active) split(k *disk) {
	t := &tiers{memory: must(window.NewFile("slow", poolBytes))}
	for i, d := range []*device{k.data(0), k.slow()} {
		d.live = must(unix.Mmap(int([]*os.File{a.memory, t.memory}[i].Fd()), 0, poolBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
		for index, p := range d.pages {
			if p != zeros {
				copy(d.live[index*pageBytes:], p[:])
			}
		}
		t.live[i] = d.live
	}
	f := k.openTiers()
	must(0, (&tier.Budget{Size: 2}).Allot("", f, must(f.Used()), nil, true))
	f.Sweep()
	t.mover = &tier.Mover{File: f, Gate: gate.New(a.roster.Shared, must(a.roster.Admit(1, gate.MoverHost, false)))}
	t.round = t.mover.Publish()
	a.mapping = must(window.MapSplit(a.memory, window.Second{File: t.memory, PartBytes: puddle.ChunkBytes, Has: f.IsSlow}, a.Range, true, unix.MAP_SHARED))
	a.tiers, a.image = t, f
}

func (t *tiers) close() error {
	if t == nil {
		return nil
	}
	return errors.Join(t.memory.Close(), unix.Munmap(t.live[0]), unix.Munmap(t.live[1]))
}

// follow does the work of the members' threads, at the first point after a round has begun.
func (a *active) follow() {
	t, board := a.tiers, &a.roster.Tiers
	if t == nil || t.round == board.Round() {
		return
	}
	t.round = board.Round()
	for _, f := range t.followers {
		f.Follow(board.Slow)
	}
	must(0, a.mapping.Follow(board.Slow))
}

// equip gives a member both tiers.
func (a *active) equip(k *disk, cfg *txn.Config) {
	f := tier.NewFile(cfg.Data, mappedOpening{k.slow().open()}, poolBytes)
	f.Follow(a.roster.Tiers.Slow)
	a.tiers.followers = append(a.tiers.followers, f)
	if cfg.Data, cfg.Tiers = f, f; cfg.Cache != nil {
		cfg.Cache = splitCache{cfg.Cache, a}
	}
}

// mappedOpening is a writer's descriptor of a file on a disk, whose sync is all that makes a store durable.
type mappedOpening struct{ *opening }

func (f mappedOpening) Sync() error {
	err := f.device.Sync()
	if f.told != f.failures {
		f.told, err = f.failures, errSync
	}
	return err
}

// splitCache flushes nothing in the slow tier.
type splitCache struct {
	media.Cache
	a *active
}

func (c splitCache) Flush(addr, size uintptr) {
	if !c.a.Holds(addr, size) {
		c.Cache.Flush(addr, size)
		return
	}
	for off, end := addr-c.a.Base, addr-c.a.Base+size; off < end; {
		to := min(end, mem.AlignUp(off+1, puddle.ChunkBytes))
		if !c.a.roster.Tiers.Slow(off / puddle.ChunkBytes) {
			c.Cache.Flush(mem.Addr(&c.a.tiers.live[0][off]), to-off)
		}
		off = to
	}
}

// move moves chunks. between, unless it is nil, runs once the first copy has read its first chunk.
func (w *world) move(toSlow bool, between func(), chunks ...uintptr) {
	if w.err != nil {
		return
	}
	defer w.asDaemon()()
	a, to := w.pools[0], w.disk.data(0)
	if toSlow {
		to = w.disk.slow()
	}
	to.observe = func(op string, d *device) (bool, error) {
		if run := between; op == "Write" && run != nil {
			between, w.inDaemon = nil, false
			run()
			w.inDaemon = true
		}
		return w.observe(op, d)
	}
	w.stop(a.tiers.mover.Move(context.Background(), chunks, toSlow))
	to.observe = w.observe
	w.mark("moved")
	w.expect("a move", between == nil && a.roster.Tiers.Slow(chunks[0]) == toSlow)
}

// resume has a new daemon take over from one that was killed.
func (w *world) resume() {
	defer w.asDaemon()()
	a := w.pools[0]
	w.disk.setObserver(w.observe)
	a.tiers.mover = &tier.Mover{File: w.disk.openTiers(), Gate: a.tiers.mover.Gate}
	a.image = a.tiers.mover.File
	w.stop(a.tiers.mover.Resume(context.Background()))
}
