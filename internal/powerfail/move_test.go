package powerfail

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
)

const down, up = true, false

var (
	flushing    = []media.Mode{media.ForcedCacheFlush}
	movesStory  = story{name: "moves", modes: flushing, tell: moves, tiered: true}
	slowStory   = story{name: "slow", modes: flushing, tell: inSlowTier, tiered: true}
	acrossStory = story{name: "across", modes: []media.Mode{media.ForcedCacheFlush, media.DiskSync}, tell: acrossTiers, tiered: true}
	tierStories = []story{
		movesStory, slowStory, acrossStory,
		{name: "straddle", modes: flushing, tell: straddle, tiered: true},
	}
)

// withPuddle returns a member of a pool whose one puddle is chunk 1.
func (w *world) withPuddle(slow bool) *member {
	m := w.join(0)
	w.setScene(func() {
		m.update(func(t *tx) {
			t.alloc("a", nodeType, 1)
			t.alloc("b", nodeType, 1)
		})
		if slow {
			w.move(down, nil, 1)
		}
	})
	return m
}

// moves takes a puddle each way, with and without a commit between the two copies.
func moves(w *world) {
	m := w.withPuddle(false)
	edit := func() { m.update(func(t *tx) { t.edit("a", 8, 80) }) }
	for _, between := range []func(){nil, edit} {
		w.move(down, between, 1)
		edit()
		w.move(up, between, 1)
		edit()
	}
}

// inSlowTier has a rollback, a new run, a commit and a lone free there.
func inSlowTier(w *world) {
	m := w.withPuddle(true)
	m.update(func(t *tx) {
		t.edit("a", 8, 80)
		w.setScene(func() { w.stop(w.disk.slow().Sync()) }) // the kernel writes a page back when it likes
		t.rollBack()
	})
	m.update(func(t *tx) {
		t.alloc("c", wordType, 3)
		t.edit("b", 8, 8)
	})
	m.update(func(t *tx) { t.free("b") })
}

// straddle makes an object in a spare that is on its way up, and in the slow chunk after that.
func straddle(w *world) {
	m := w.withPuddle(true)
	w.move(up, func() { m.update(func(t *tx) { t.alloc("sole", byteType, puddle.ChunkBytes+8) }) }, 1, 2)
	f := w.pools[0].tiers.mover
	w.expect("an object in both tiers", must(f.Used())[3] && f.IsSlow(3) && !f.IsSlow(2))
	m.update(func(t *tx) { t.edit("sole", puddle.ChunkBytes-2*pageBytes-8, 16) })
}

// acrossTiers has a transaction of a slow chunk and of another pool.
func acrossTiers(w *world) {
	a, b := w.withPuddle(true), w.join(1)
	w.setScene(func() { b.update(func(t *tx) { t.alloc("x", nodeType, 1) }) })
	a.updateWith(b, func(t *tx) {
		t.edit("a", 8, 80)
		t.edit("x", 8, 8)
	})
}

func eachTierStory(t *testing.T, stories []story, test func(*testing.T, story, *tally)) {
	if t.Parallel(); raceDetector {
		t.Skip("a mover and its members take turns here; package tier's tests run them at once")
	}
	for _, s := range stories {
		t.Run(s.String(), func(t *testing.T) {
			t.Parallel()
			var n tally
			test(t, s, &n)
			n.report(t)
		})
	}
}

func TestTiersCrash(t *testing.T) {
	eachTierStory(t, tierStories, func(t *testing.T, s story, n *tally) {
		w := s.begin()
		w.crashChosen(func() error {
			err := n.crash(w.disk, w.model, uint64(w.points), *random/2)
			if err == nil && taken(w.points, 4) {
				image, _ := w.anyImage()
				err = n.crashRecovery(image, w.model, uint64(w.points), 1, "")
			}
			return err
		})
		s.tell(w)
		if err := w.verdict(); err != nil {
			t.Fatal(err)
		}
	})
}

// killMover kills the daemon at a point. The next finishes the move, and a commit follows, with a crash at each point.
func (n *tally) killMover(s story, point int, omitted string) error {
	w := s.begin()
	w.bystanders()
	s.tellUntil(w, point)
	crash := n.crashAlways(w, 0)
	w.inDaemon, w.atPoint = false, func(op string, d *device) (bool, error) {
		if w.inDaemon || op == committed {
			_, _ = crash(op, d)
		}
		return op == "Sync" && d.role == omitted, nil
	}
	w.resume()
	w.members[0].update(func(t *tx) { t.edit("a", 8, 8) })
	return w.verdict()
}

func TestTiersOutliveDeaths(t *testing.T) {
	eachTierStory(t, []story{movesStory, slowStory}, func(t *testing.T, s story, n *tally) {
		for _, p := range s.rehearse(t) {
			var err error
			switch {
			case p.inDaemon && taken(p.point, 4):
				err = n.killMover(s, p.point, "")
			case !p.inDaemon && s.name == slowStory.name && taken(p.point, 8):
				err = n.outlive(s, p.point)
			}
			if err != nil {
				t.Fatal(at(p.point, "death at "+p.step, err))
			}
		}
	})
}

func TestTiersSyncFails(t *testing.T) {
	eachTierStory(t, []story{movesStory, slowStory, acrossStory}, func(t *testing.T, s story, n *tally) {
		suits := func(p rehearsed) bool {
			return syncs(p) && (p.inDaemon || strings.HasSuffix(p.step, slowFile)) && (s.name != movesStory.name || taken(p.point, 2))
		}
		s.eachFault(t, suits, func(point int) error {
			k, m, err := n.failSync(s, point, false)
			if err != nil {
				return err
			}
			return n.crashRecovery(k, m, uint64(point), 0, "")
		})
	})
}

// The places that a failed sync left may be lost, and members have not followed them.
func TestTiersKeepBothCopiesAfterAFailedSwitch(t *testing.T) {
	t.Parallel()
	w := movesStory.begin()
	w.withPuddle(false)
	w.atPoint = func(op string, d *device) (bool, error) {
		if op == "Sync" && d.role == placesFile {
			return false, errSync
		}
		return false, nil
	}
	if w.move(down, nil, 1); !errors.Is(w.err, errs.Storage) {
		t.Fatalf("got %v, want errs.Storage", w.err)
	}
	w.err, w.atPoint = nil, new(tally).crashAlways(w, 1)
	w.resume()
	w.mark(resolved)
	if err := w.verdict(); err != nil {
		t.Fatal(err)
	}
}

// A move's sync may be the one that is told that a rollback's writes were lost.
func TestTiersRememberAFailedSync(t *testing.T) {
	t.Parallel()
	w := movesStory.begin()
	defer w.close()
	w.withPuddle(false)
	w.atPoint = func(op string, d *device) (bool, error) {
		if op == "Sync" && d.failures == 0 && d.role == slowFile {
			return false, errSync
		}
		return false, nil
	}
	w.move(down, nil, 1)
	if err := w.pools[0].image.Sync(); !errors.Is(err, errSync) {
		t.Fatalf("the next sync returned %v", err)
	}
}

func TestTiersNeedEverySync(t *testing.T) {
	if raceDetector {
		t.Skip("it tests the simulator, which has one goroutine at a time")
	}
	t.Parallel()
	trials := map[string]func(*tally) error{}
	for _, s := range tierStories {
		w := s.begin()
		w.atPoint = func(op string, d *device) (bool, error) {
			if op != "Sync" || !w.inDaemon && d.role != slowFile {
				return false, nil
			}
			if name := barrier(op, d); trials[name] == nil {
				trials[name] = func(n *tally) error { return n.omit(s, name, 2) }
			}
			if point := w.points; d.role == placesFile && trials["in Resume"] == nil {
				trials["in Resume"] = func(n *tally) error { return n.killMover(s, point, placesFile) }
			}
			return false, nil
		}
		s.tell(w)
		w.close()
	}
	trials["in recovery"] = func(n *tally) error {
		w := slowStory.begin()
		w.atPoint = func(op string, _ *device) (bool, error) {
			if op == "Sync" && w.err == nil {
				w.disk.look()
				w.stop(n.crashRecovery(w.disk.image(0, killImage), w.model, uint64(w.points), 2, slowFile))
			}
			return false, nil
		}
		slowStory.tell(w)
		return w.verdict()
	}
	for _, name := range slices.Sorted(maps.Keys(trials)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var n tally
			err := trials[name](&n)
			if err == nil {
				t.Fatalf("-seed %d: no violation in %d images", *seed, n.images)
			}
			t.Log(strings.SplitN(fmt.Sprint(err), "\n", 2)[0])
		})
	}
}
