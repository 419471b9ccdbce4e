package powerfail

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/repair"
	"example.com/rpcool/internal/txn"
	"example.com/rpcool/internal/window"
)

func must[T any](v T, err error) T { return proctest.Must(v, err) }

func anonymous(size int) []byte {
	return must(unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS))
}

// world plays the daemon's part, as daemon/active.go and daemon/member.go do.
type world struct {
	model
	disk    *disk
	pools   []*active
	members []*member
	undo    [][]byte // mappings

	points  int
	atPoint observer                 // the test's part; may be nil
	atError func(error) (retry bool) // of a transaction that should commit; may be nil
	yield   func(op string)          // lets another transaction run; may be nil

	err        error // why the story has stopped
	unwatched  bool  // the story is only setting the scene, and has no points
	inDaemon   bool
	foldsLater bool // the story calls fold
	stamps     uint64
}

// active is an open pool.
type active struct {
	manifest
	index   int
	files   *repair.Pool
	memory  *os.File // what members map
	image   media.File
	mapping *window.Mapping
	roster  *gate.Roster
	tiers   *tiers // or nil
}

// boot recovers a disk and opens its pools.
func boot(k *disk, m model) (*world, error) {
	segments, err := k.recover()
	if err != nil {
		return nil, err
	}
	w := &world{disk: k}
	if w.acknowledged, err = m.inspect(k); err != nil {
		return nil, err
	}
	for i := range k.pools {
		w.pools = append(w.pools, activate(k, i, segments[i]))
	}
	k.setObserver(w.observe)
	return w, nil
}

func activate(k *disk, index int, segment uint64) *active {
	a := &active{manifest: k.pools[index], index: index, files: k.files(index), memory: must(window.NewFile("pool", poolBytes))}
	if k.tiered(index) {
		a.startBoard()
		a.split(k)
		return a
	}
	a.mapping, a.image = must(window.Map(a.memory, a.Range)), media.OS{File: a.memory}
	data, live := k.data(index), mem.Bytes(a.Base, a.Size)
	for i, p := range data.pages {
		if p != zeros {
			copy(live[i*pageBytes:], p[:])
		}
	}
	if a.mode != media.DiskSync {
		data.live, a.image = live, data
	}
	image, end := a.view(), int64(puddle.Prologue(poolBytes))
	for chunk := range image.Puddles() {
		off := int64(chunk * puddle.ChunkBytes)
		data.fill(end, off-end, garbage)
		end = off + int64(image.Puddle(chunk).Size)
	}
	data.fill(end, poolBytes-end, garbage)

	if a.startBoard(); a.mode == media.DiskSync {
		a.roster.StartLog(segment)
		_, _ = a.trimRedo(0), a.trimRedo(1) // nothing fails yet
	}
	return a
}

func (a *active) startBoard() {
	boardBytes, lobbyBytes := gate.FileBytes(poolBytes)
	board, lobby := must(window.NewFile("board", boardBytes)), must(window.NewFile("lobby", lobbyBytes))
	a.roster = gate.NewRoster(must(gate.Map(board, lobby, poolBytes, false)))
	_, _ = board.Close(), lobby.Close() // mappings outlive their descriptors
}

func (a *active) view() *puddle.Image { return &puddle.Image{Range: a.Range, Mem: a.Base} }

// trimRedo has nothing to cut, since no story's transaction is that large.
func (a *active) trimRedo(segment uint64) error {
	f := a.files.Redo[segment%2].(*device)
	a.roster.Filled[segment%2].Store(uint64(f.size))
	return f.Sync()
}

// close also lets go of the memory that a dead writer's goroutine would keep.
func (w *world) close() {
	var err error
	for _, m := range w.members {
		err = errors.Join(err, m.Close())
		*m.Pool = txn.Pool{}
		for _, log := range m.logs {
			*log.(*device) = device{}
		}
	}
	for _, a := range w.pools {
		err = errors.Join(err, a.mapping.Close(), a.memory.Close(), a.roster.Close(), a.tiers.close())
	}
	for _, b := range w.undo {
		err = errors.Join(err, unix.Munmap(b))
	}
	for _, d := range w.disk.devices {
		*d = device{}
	}
	*w = world{}
	must(0, err)
}

func (w *world) observe(op string, d *device) (skip bool, err error) {
	for _, a := range w.pools {
		a.follow()
	}
	if w.unwatched {
		return false, nil
	}
	if w.yield != nil && !w.inDaemon {
		w.yield(op)
	}
	if w.points++; w.atPoint == nil {
		return false, nil
	}
	return w.atPoint(op, d)
}

// mark is a point at which no device is asked for anything.
func (w *world) mark(what string) { _, _ = w.observe(what, nil) }

// stop ends the story. The first reason stays.
func (w *world) stop(err error) {
	if w.err == nil {
		w.err = err
	}
}

// asDaemon returns the function that ends a step of the daemon's.
func (w *world) asDaemon() (done func()) {
	was := w.inDaemon
	w.inDaemon = true
	return func() { w.inDaemon = was }
}

// fold moves the ended segment, if there is one, into the data file.
func (w *world) fold(a *active) {
	defer w.asDaemon()()
	segment := a.roster.Unfolded.Load()
	if a.mode != media.DiskSync || a.roster.Failed.Load() != 0 || a.roster.Tail.Load().Segment(segment) == segment {
		return
	}
	err := a.files.Fold(segment)
	if err == nil {
		err = a.trimRedo(segment)
	}
	if err != nil {
		a.roster.Failed.CompareAndSwap(0, gate.StorageFailed)
		w.stop(fmt.Errorf("fold: %w", err))
		return
	}
	a.roster.Unfolded.Store(segment + 1)
}

// dismiss resolves members that have died, and frees their locks.
func (w *world) dismiss(dead []*member) (failures error) {
	defer w.asDaemon()()
	settled := true
	for _, m := range dead {
		a := m.active
		if err := a.files.Resolve(a.roster.Shared, m.Gate.Token, a.mode, a.image, m.logs, a.roster.Unfolded.Load()); err != nil {
			a.roster.Failed.Store(gate.Quarantined)
			failures = errors.Join(failures, fmt.Errorf("resolving a member of pool %d: %w", a.index, err))
			continue
		}
		a.roster.Dismiss(m.Gate.Token)
		w.fold(a)
		settled = settled && a.roster.Failed.Load() == 0
		for _, log := range m.logs {
			log.(*device).unlinked = true
		}
	}
	if settled && failures == nil {
		w.disk.unlinkDecisions()
	}
	return failures
}

// seen returns the state that members see. No transaction may be running.
func (w *world) seen() (state, error) {
	var images []*puddle.Image
	var lengths []int64
	for _, a := range w.pools {
		images, lengths = append(images, a.view()), append(lengths, must(a.image.Size()))
	}
	return w.match(images, lengths)
}

// member is an opening of a pool, and its txn.Host.
type member struct {
	*txn.Pool
	world  *world
	active *active
	logs   []media.File
}

func (w *world) join(pool int) *member {
	a := w.pools[pool]
	m := &member{world: w, active: a}
	cfg := txn.Config{
		Name: fmt.Sprint(pool), Place: a.Range, Mode: a.mode, Gate: gate.New(a.roster.Shared, must(a.roster.Admit(1, 0, false))),
		Host: m, Data: w.disk.data(pool).open(),
	}
	for i, f := range a.files.Redo {
		cfg.Redo[i] = f.(*device).open()
	}
	if a.mode.Flushes() {
		cfg.Cache = &cache{w, map[uintptr][]writeBack{}}
	}
	if a.tiers != nil {
		a.equip(w.disk, &cfg)
	}
	m.Pool = must(txn.Open(context.Background(), cfg))
	w.members = append(w.members, m)
	return m
}

const maxUndoBytes = 4 << 20

func (m *member) NewLog(context.Context) (plog.Room, error) {
	w, d := m.world, newDevice(undoFile, m.active.index, nil, plog.FirstLaneBytes)
	d.live, d.observe = anonymous(maxUndoBytes), w.observe
	w.undo, m.logs = append(w.undo, d.live), append(m.logs, d)
	if m.active.mode != media.DiskSync { // there it protects only the working copy, and is in memory too
		w.disk.devices = append(w.disk.devices, d)
	}
	return room{d}, nil
}

func (m *member) NewDecision(context.Context) ([16]byte, media.File, error) {
	k, number := m.world.disk, 0
	for _, d := range k.devices {
		if d.role == decisionFile {
			number = max(number, d.pool+1)
		}
	}
	d := newDevice(decisionFile, number, media.Seal(0).Bytes(), 0)
	d.observe, k.devices = m.world.observe, append(k.devices, d)
	return [16]byte{byte(number)}, d, nil
}

func (m *member) Enlist(context.Context, [16]byte) error { return nil }

func (m *member) Fold() {
	if !m.world.foldsLater {
		m.world.fold(m.active)
	}
}

var (
	errNoRoom = errs.Full.Errorf("the simulated disk is full")
	errSync   = errs.Storage.Errorf("the simulated sync failed")
)
