package powerfail

import (
	"fmt"
	"strings"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

// story is a workload, with the modes of its pools.
type story struct {
	name   string
	modes  []media.Mode
	tell   func(*world)
	heavy  bool // each of its images has megabytes of log
	tiered bool
}

func (s story) String() string {
	var modes []string
	for _, m := range s.modes {
		modes = append(modes, m.String())
	}
	return strings.Join(modes, "+") + "/" + s.name
}

func (s story) begin() *world {
	k := newDisk(s.modes...)
	if s.tiered {
		k.split()
	}
	return must(boot(k, model{acknowledged: state{}}))
}

var stories = func() (all []story) {
	const disk, flush, process = media.DiskSync, media.ForcedCacheFlush, media.ProcessCrash
	for _, mode := range []media.Mode{disk, flush, process} {
		one := []media.Mode{mode}
		all = append(all,
			story{"small", one, small, false, false},
			story{"large", one, large, false, false},
			story{"puddles", one, puddles, true, false},
			story{"long-log", one, longLog, true, false},
			story{"parallel", one, parallel, false, false})
	}
	for _, modes := range [][]media.Mode{{disk, disk}, {flush, flush}, {disk, flush}, {flush, disk}, {process, disk}} {
		all = append(all, story{"across", modes, across, false, false})
	}
	return append(all, story{"segments", []media.Mode{disk}, segments, true, false})
}()

// expect stops a story that does not reach the case that it is for.
func (w *world) expect(what string, ok bool) {
	if !ok {
		w.stop(fmt.Errorf("the story no longer shows %s", what))
	}
}

func (w *world) expectPuddles(n int64) {
	w.expect(fmt.Sprint(n, " puddles"), w.pools[0].view().Usage().Puddles == n)
}

// small has the first puddle, first uses of types, roots, rollback, and the reuse of a slot.
func small(w *world) {
	m := w.join(0)
	m.update(func(t *tx) {
		t.alloc("head", nodeType, 1)
		t.bind("head")
	})
	m.update(func(t *tx) {
		t.alloc("a", nodeType, 1)
		t.alloc("b", nodeType, 1)
		t.link("a", "b")
		t.link("head", "a")
	})
	m.update(func(t *tx) { // ranges that overlap are undone last to first
		t.edit("a", 8, 40)
		t.edit("a", 29, 59)
		t.edit("b", 80, 8)
	})
	m.update(func(t *tx) {
		t.edit("a", 8, 80)
		t.edit("a", 16, 8)
		t.alloc("never", wordType, 3)
		t.link("a", "")
		t.free("b")
		t.rollBack()
	})
	w.join(0).update(func(t *tx) { t.edit("a", 8, 24) }) // the rollback must not come again
	m.update(func(t *tx) {
		t.link("head", "b")
		t.free("a")
	})
	m.update(func(t *tx) {
		t.alloc("c", nodeType, 1)
		t.alloc("brief", nodeType, 1)
		t.free("brief")
		t.alloc("d", nodeType, 1)
		t.bind("c")
	})
	m.update(func(t *tx) { t.free("d") }) // a lone free changes one word
}

// large has large objects, ranges of several entries, a superblock that fills, and runs that go and return.
func large(w *world) {
	m := w.join(0)
	const slotBytes = 2000
	slots := int(class.Shapes[class.Of(slotBytes)].Slots)
	m.update(func(t *tx) {
		t.alloc("big", byteType, 2*plog.MaxEntryBytes+104)
		for i := range slots + 1 {
			t.alloc(fmt.Sprint(i), byteType, slotBytes)
		}
	})
	m.update(func(t *tx) {
		t.edit("big", 3, 2*plog.MaxEntryBytes)
		t.rollBack()
	})
	m.update(func(t *tx) { t.edit("big", 50, plog.MaxEntryBytes+1) })
	m.update(func(t *tx) { t.free("0") })
	m.update(func(t *tx) {
		for i := 1; i < slots; i++ {
			t.free(fmt.Sprint(i))
		}
		t.free("big")
	})
	m.update(func(t *tx) {
		t.alloc("never", byteType, class.MaxBytes+8)
		t.rollBack()
	})
	m.update(func(t *tx) { t.alloc("over the old", byteType, 300) })
}

// puddles has a sole object, the release of its puddle, and another puddle in its place.
func puddles(w *world) {
	m := w.join(0)
	w.setScene(func() { m.update(func(t *tx) { t.alloc("first", byteType, class.MaxBytes+8) }) })
	m.update(func(t *tx) { t.alloc("sole", byteType, puddle.ChunkBytes+8) })
	w.expectPuddles(2)
	m.update(func(t *tx) { t.edit("sole", puddle.ChunkBytes-2*pageBytes-8, 16) }) // where its chunks meet
	m.update(func(t *tx) { t.free("sole") })
	w.expectPuddles(1)
	m.update(func(t *tx) {
		t.alloc("never", byteType, puddle.ChunkBytes-3*pageBytes)
		t.alloc("never either", byteType, puddle.ChunkBytes-3*pageBytes)
		t.rollBack()
	})
	w.expectPuddles(2)
	m.update(func(t *tx) { t.alloc("last", byteType, class.MaxBytes+8) })
}

// longLog has an undo log that grows and shrinks, and a redo file that is extended.
func longLog(w *world) {
	m := w.join(0)
	const size = 520 << 10
	w.setScene(func() { m.update(func(t *tx) { t.alloc("big", byteType, size) }) })
	if a := m.active; a.mode == media.DiskSync { // a commit that ends where the file did
		tail := a.roster.Tail.Load()
		room := int(a.roster.Filled[tail.Segment(0)%2].Load()) - int(tail.Byte()) - mem.LineBytes
		entries := (room + plog.MaxEntryBytes - 1) / plog.MaxEntryBytes
		m.update(func(t *tx) { t.edit("big", 0, room-entries*(plog.MaxEntryBytes-plog.MaxPayloadBytes)) })
	}
	m.update(func(t *tx) {
		t.edit("big", 0, 8)
		t.edit("big", 8, size-8)
		t.edit("big", 100, 9000) // doubles the log, to more than it keeps
	})
	m.update(func(t *tx) { t.edit("big", 0, 16) })
	w.expect("an undo log that has grown and shrunk", must(m.logs[1].Size()) == 1<<20)
}

// parallel interleaves two members' transactions, and then two of one member.
// They edit neighbours in one cache line, and free from one superblock.
func parallel(w *world) {
	one, two := w.join(0), w.join(0)
	w.setScene(func() {
		one.update(func(t *tx) {
			for _, name := range []string{"x", "y", "x0", "y0", "x1", "y1"} {
				t.alloc(name, wordType, 2)
			}
		})
	})
	writer := func(m *member, name string, round int) func() {
		return func() {
			m.updateParallel(func(t *tx) {
				t.edit(name, 0, 16)
				t.alloc(fmt.Sprint(name, "new", round), nodeType, 1)
				t.free(fmt.Sprint(name, round))
			})
			m.updateParallel(func(t *tx) {
				if t.edit(name, 8, 8); name == "y" && round == 0 {
					t.rollBack()
				}
			})
		}
	}
	w.interleave(false, writer(one, "x", 0), writer(two, "y", 0))
	w.interleave(true, writer(one, "x", 1), writer(one, "y", 1))
}

// across has transactions that span two pools, with others between them.
func across(w *world) {
	a, b := w.join(0), w.join(1)
	w.setScene(func() {
		a.update(func(t *tx) { t.alloc("a", nodeType, 1) })
		b.update(func(t *tx) { t.alloc("b", nodeType, 1) })
	})
	a.updateWith(b, func(t *tx) {
		t.edit("a", 8, 80)
		t.pool = 1
		t.alloc("far", nodeType, 1)
		t.link("a", "far")
	})
	b.update(func(t *tx) { t.edit("b", 8, 8) })
	a.updateWith(b, func(t *tx) {
		t.edit("a", 8, 8)
		t.edit("b", 8, 8)
		t.rollBack()
	})
	a.updateWith(b, func(t *tx) { // the decision file takes its second number
		t.link("a", "b")
		t.alloc("near", byteType, class.MaxBytes+8)
		t.free("far")
	})
}

// segments ends two segments of the redo log. One is folded after a commit to
// the next, and one at once; its file then holds a third over the first's entries.
func segments(w *world) {
	m, a := w.join(0), w.pools[0]
	const size = 64 << 10
	fill := func() {
		w.setScene(func() {
			for w.err == nil && a.roster.Tail.Load().Byte() < plog.SegmentBytes {
				m.update(func(t *tx) { t.edit("big", 0, size) })
			}
		})
	}
	first := a.roster.Unfolded.Load()
	w.setScene(func() { m.update(func(t *tx) { t.alloc("big", byteType, size) }) })
	fill()
	w.foldsLater = true
	m.update(func(t *tx) { t.edit("big", 0, 5000) })
	w.foldsLater = false
	w.fold(a)
	fill()
	m.update(func(t *tx) { t.edit("big", 4000, 200) })
	w.expect("two folds", a.roster.Unfolded.Load() == first+2)
}

// sequel is what a member does after a crash, whatever that left.
func sequel(m *member) {
	w, name := m.world, fmt.Sprint("sequel ", m.active.index)
	m.update(func(t *tx) {
		t.alloc(name, nodeType, 1)
		for _, old := range []string{"a", "b", "big", "x", "y"} {
			if o := w.acknowledged[old]; o != nil && o.pool == t.pool {
				t.edit(old, 8, 8)
			}
		}
	})
}
