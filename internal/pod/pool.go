package pod

import (
	"fmt"
	"iter"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

// Mode is the durability of every pool in a pod. Whether the device outlasts a
// power failure is not known, so no more is promised.
const Mode = media.ForcedCacheFlush

// record is a pool's. It changes under the lock.
type record struct {
	ready        mem.Shared32 // 1 once the rest is written
	perm         mem.Shared32
	uid, gid     uint32
	offset, size uint64 // of its data
	uuid         [16]byte
	nameBytes    uint8
	name         [255]byte
	_            [208]byte
}

// Pool is a checked copy of a record.
type Pool struct {
	Area           // its data, and then its desk
	Size           uint64
	Index          int
	Name           string
	UUID           [16]byte
	UID, GID, Perm uint32
}

// NewPool returns a pool with its sizes, for at least that much data.
func (d *Device) NewPool(size uint64) Pool {
	size = d.alignUp(size)
	return Pool{Size: size, Area: Area{Bytes: size + d.alignUp(uint64(layDesk(uintptr(size)).end))}}
}

// Pools returns the pools.
func (d *Device) Pools() iter.Seq[Pool] {
	return func(yield func(Pool) bool) {
		for i := range d.pools {
			if d.pools[i].ready.Load() == 0 {
				continue
			}
			r := &d.pools[i]
			size := r.size
			p := d.NewPool(size)
			p.Offset, p.Index, p.Name, p.UUID, p.UID, p.GID, p.Perm = r.offset, i, string(r.name[:r.nameBytes]), r.uuid, r.uid, r.gid, r.perm.Load()
			if size >= puddle.MinBytes && size <= puddle.MaxBytes && p.Size == size && d.Holds(p.Area) && !yield(p) {
				return
			}
		}
	}
}

// AddPool makes an empty pool in p's area, and sets its index. Like the next two, it needs the lock.
func (d *Device) AddPool(p *Pool, header *puddle.Header) error {
	for i := range d.pools {
		r := &d.pools[i]
		if r.ready.Load() != 0 {
			continue
		}
		d.Wipe(p.Area)
		*mem.At[puddle.Header](d.Mem(p.Offset)) = *header
		gate.NewRoster(d.Desk(*p).Shared)
		persist(d.Mem(p.Offset), uintptr(p.Bytes))
		*r = record{uid: p.UID, gid: p.GID, offset: p.Offset, size: p.Size, uuid: p.UUID}
		r.nameBytes, p.Index = uint8(copy(r.name[:], p.Name)), i
		d.Chmod(*p, p.Perm)
		r.ready.Store(1)
		persist(mem.Addr(r), mem.LineBytes)
		return nil
	}
	return errs.Limit.Errorf("the pod has %d pools; remove some", MaxPools)
}

// Chmod sets a pool's mode.
func (d *Device) Chmod(p Pool, perm uint32) {
	d.pools[p.Index].perm.Store(perm)
	persist(mem.Addr(&d.pools[p.Index]), unsafe.Sizeof(record{}))
}

// RemovePool frees a pool's record.
func (d *Device) RemovePool(p Pool) {
	d.pools[p.Index].ready.Store(0)
	persist(mem.Addr(&d.pools[p.Index]), mem.LineBytes)
}

// Desk returns a pool's desk in this mapping.
func (d *Device) Desk(p Pool) Desk { return DeskAt(d.Mem(p.Offset+p.Size), uintptr(p.Size)) }

const (
	// deskLogs is how many undo logs a pool's writers have between them.
	deskLogs    = 64
	minLogBytes = 512 << 10

	// wiping marks an owner whose log is not yet one.
	wiping = 1 << 63
)

// deskLayout places a desk's parts. It starts with the board.
type deskLayout struct{ lobby, owners, logs, logBytes, end uintptr }

func layDesk(poolBytes uintptr) (l deskLayout) {
	board, lobby := gate.AcrossBytes(poolBytes)
	l.lobby, l.owners, l.logs = board, board+lobby, board+lobby+mem.PageBytes
	l.logBytes = max(poolBytes/(2*deskLogs), minLogBytes)
	l.end = l.logs + deskLogs*l.logBytes
	return l
}

// Desk is a mapped desk.
type Desk struct {
	*gate.Shared
	owners   *[deskLogs]mem.Shared64 // tokens; a member takes a log, and a daemon frees it
	logs     uintptr
	logBytes uintptr
}

// DeskAt returns the desk at addr, of a pool with that much data.
func DeskAt(addr, poolBytes uintptr) Desk {
	l := layDesk(poolBytes)
	return Desk{gate.Across(addr, addr+l.lobby, poolBytes), mem.At[[deskLogs]mem.Shared64](addr + l.owners), addr + l.logs, l.logBytes}
}

func (d Desk) log(i int) mem.Range {
	return mem.Range{Base: d.logs + uintptr(i)*d.logBytes, Size: d.logBytes}
}

// NewLog takes an undo log for a member.
func (d Desk) NewLog(t gate.Token) (plog.Room, error) {
	for i := range d.owners {
		if owner, log := &d.owners[i], d.log(i); owner.CompareAndSwap(0, uint64(t)|wiping) {
			clear(mem.Bytes(log.Base, log.Size))
			persist(log.Base, log.Size)
			owner.Store(uint64(t))
			persist(mem.Addr(owner), 8)
			return room(log), nil
		}
	}
	return nil, errs.Limit.Errorf("a pool in a pod has %d undo logs, two for each writer and one for each parallel transaction; close some openings", deskLogs)
}

// Logs returns a member's logs.
func (d Desk) Logs(t gate.Token) (logs []media.File) {
	for i := range d.owners {
		if d.owners[i].Load() == uint64(t) {
			logs = append(logs, File(d.log(i), fmt.Sprint("undo log ", i)))
		}
	}
	return logs
}

// FreeLogs follows a member's rollback.
func (d Desk) FreeLogs(t gate.Token) {
	for i := range d.owners {
		if d.owners[i].Load()&^wiping == uint64(t) {
			d.owners[i].Store(0)
		}
	}
	persist(mem.Addr(d.owners), unsafe.Sizeof(*d.owners))
}

// LogBytes returns the room that the logs take.
func (d Desk) LogBytes() uint64 { return uint64(deskLogs * d.logBytes) }

type room mem.Range

func (r room) Resize(size int64) (uintptr, error) {
	if size > int64(r.Size) {
		return 0, errs.Full.Errorf("a transaction on this pool in a pod may log %d bytes, and needs %d; split it, or create a larger pool", r.Size, size)
	}
	return r.Base, nil
}

func (room) Close() error { return nil }
