package powerfail

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/repair"
	"example.com/rpcool/internal/window"
)

const poolBytes = 12 << 20

// manifest is what never changes of a pool.
type manifest struct {
	mem.Range
	mode   media.Mode
	header *puddle.Header
}

// disk is a data directory. Its files appear whole, as package store makes them.
type disk struct {
	pools   []manifest
	devices []*device
}

var placesTaken atomic.Uintptr

func newDisk(modes ...media.Mode) *disk {
	k := new(disk)
	for i, mode := range modes {
		place := mem.Range{Base: window.Base + placesTaken.Add(1)*poolBytes, Size: poolBytes}
		id := [16]byte{1, byte(i)}
		h := puddle.Header{Magic: puddle.PoolMagic, Version: puddle.Version, UUID: id, Pool: id, Address: uint64(place.Base), Size: poolBytes}.Summed()
		k.pools = append(k.pools, manifest{place, mode, h})
		k.devices = append(k.devices,
			newDevice(dataFile, i, h.Bytes(), int64(puddle.Prologue(poolBytes))),
			newDevice(checkpointFile, i, media.Seal(1).Bytes(), 0),
			newDevice(redoFile, i, nil, plog.FirstSegmentBytes),
			newDevice(redoFile, i, nil, plog.FirstSegmentBytes))
	}
	return k
}

// find returns a pool's files of one role. A decision file's number stands for its pool.
func (k *disk) find(role string, pool int) (found []media.File) {
	for _, d := range k.devices {
		if d.role == role && d.pool == pool && !d.unlinked {
			found = append(found, d)
		}
	}
	return found
}

func (k *disk) data(pool int) *device { return k.find(dataFile, pool)[0].(*device) }

// files is Open and Decision of store.Store.
func (k *disk) files(pool int) *repair.Pool {
	return &repair.Pool{
		Size: poolBytes, Salt: k.pools[pool].header.Salt(),
		Data: k.contents(pool), Redo: [2]media.File(k.find(redoFile, pool)), Checkpoint: k.find(checkpointFile, pool)[0],
		Decision: func(id [16]byte) (uint64, error) {
			found := k.find(decisionFile, int(id[0]))
			if found == nil {
				return 0, nil
			}
			return repair.ReadDecision(found[0])
		},
	}
}

func (k *disk) unlink(role string, pool int) {
	for _, f := range k.find(role, pool) {
		f.(*device).unlinked = true
	}
}

// unlinkDecisions is for when no log is in doubt.
func (k *disk) unlinkDecisions() {
	for _, d := range k.devices {
		d.unlinked = d.unlinked || d.role == decisionFile
	}
}

// recover is a daemon's start. It returns each pool's next segment.
func (k *disk) recover() (segments []uint64, _ error) {
	for i := range k.pools {
		next, err := k.files(i).Recover(k.find(undoFile, i))
		if err != nil {
			return nil, fmt.Errorf("recovery of pool %d: %w", i, err)
		}
		k.unlink(undoFile, i)
		segments = append(segments, next)
	}
	k.unlinkDecisions()
	return segments, nil
}

func (k *disk) setObserver(o observer) {
	for _, d := range k.devices {
		d.observe = o
	}
}

// look notes every store to a mapping.
func (k *disk) look() {
	for _, d := range k.devices {
		d.lookAll()
	}
}

// powerSafe reports whether every pool promises to survive a power failure.
func (k *disk) powerSafe() bool {
	return !slices.ContainsFunc(k.pools, func(m manifest) bool { return m.mode == media.ProcessCrash })
}

func (k *disk) copy(each func(*device) *device) *disk {
	c := &disk{pools: k.pools}
	for _, d := range k.devices {
		if d = each(d); d != nil {
			c.devices = append(c.devices, d)
		}
	}
	return c
}

// The first images at a point. Later ones are random.
const (
	killImage = iota // everything is kept
	bareImage        // nothing is
	firstRandomImage
)

// images returns how many of a point's images are worth a look.
func (k *disk) images(random int) int {
	if !k.powerSafe() || !slices.ContainsFunc(k.devices, func(d *device) bool { return !d.durable() }) {
		return 1
	}
	return firstRandomImage + random
}

// image returns the n'th image at a point. It needs a look first.
func (k *disk) image(point uint64, n int) *disk {
	switch n {
	case killImage:
		return k.copy((*device).killed)
	case bareImage:
		return k.copy(func(d *device) *device { return d.failed(loseAll) })
	}
	r := rand.New(rand.NewPCG(*seed, point<<16|uint64(n)))
	return k.copy(func(d *device) *device { return d.failed(randomFate(r)) })
}

func imageName(n int) string {
	switch n {
	case killImage:
		return "a kill"
	case bareImage:
		return "a power failure that keeps nothing"
	}
	return fmt.Sprint("random power failure ", n-firstRandomImage)
}
