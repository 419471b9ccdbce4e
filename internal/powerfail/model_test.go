package powerfail

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// object is what the model expects at an address. A committed one never changes.
type object struct {
	pool  int
	addr  uintptr
	bytes []byte
	root  bool // it is bound to its name
}

// state has the live objects, by name. In a transaction's changes, nil stands for a free.
type state map[string]*object

func (s state) with(changes state) state {
	s = maps.Clone(s)
	maps.Copy(s, changes)
	maps.DeleteFunc(s, func(_ string, o *object) bool { return o == nil })
	return s
}

// model is what a crash may leave: all that was acknowledged, and all or nothing of each commit in doubt.
type model struct {
	acknowledged state
	inDoubt      []*tx
}

func (m model) states() []state {
	all := []state{m.acknowledged}
	for _, tx := range m.inDoubt {
		for _, s := range all {
			all = append(all, s.with(tx.changes))
		}
	}
	return all
}

// match checks the pools, and returns the state that they are in together.
func (m model) match(images []*puddle.Image, lengths []int64) (state, error) {
	for i, image := range images {
		var others []mem.Range
		for _, other := range slices.Delete(slices.Clone(images), i, i+1) {
			others = append(others, other.Range)
		}
		err := image.Verify(uintptr(lengths[i]))
		if err == nil {
			_, _, err = image.Check(others)
		}
		if err != nil {
			return nil, fmt.Errorf("pool %d: %w", i, err)
		}
	}
	var differences error
	for i, s := range m.states() {
		err := s.compare(images)
		if err == nil {
			return s, nil
		}
		differences = errors.Join(differences, fmt.Errorf("not the model's state %d: %w", i, err))
	}
	return nil, differences
}

func (s state) compare(images []*puddle.Image) error {
	for pool, image := range images {
		roots, err := image.Roots(image.Locate)
		if err != nil {
			return err
		}
		var objects, bound int
		for name, o := range s {
			if o.pool != pool {
				continue
			}
			objects++
			off, size := o.addr-image.Base, uintptr(len(o.bytes))
			if slot, live := image.Locate(off); !live || slot.Off != off || slot.Size < size || slot.Head.Type() == 0 {
				return fmt.Errorf("%q is not allocated at byte %d of pool %d", name, off, pool)
			}
			if !bytes.Equal(mem.Bytes(image.Mem+off, size), o.bytes) {
				return fmt.Errorf("%q, at byte %d of pool %d, holds other bytes", name, off, pool)
			}
			if o.root {
				if bound++; roots[name] == nil || roots[name].Off != uint64(off) {
					return fmt.Errorf("the root %q of pool %d is not bound to byte %d", name, pool, off)
				}
			}
		}
		if got := image.Usage().Objects; got != int64(objects) || len(roots) != bound {
			return fmt.Errorf("pool %d has %d objects and %d roots, want %d and %d", pool, got, len(roots), objects, bound)
		}
	}
	return nil
}

// bench lays data files out in memory. It copies only the pages that differ from the last one's.
type bench [2]struct {
	memory []byte
	pages  []*page
}

// benches keeps idle benches, which are slow to make.
var benches = make(chan *bench, 16)

// inspect returns the state of a disk that has been recovered.
func (m model) inspect(k *disk) (state, error) {
	var b *bench
	select {
	case b = <-benches:
	default:
		b = new(bench)
	}
	defer func() {
		select {
		case benches <- b:
		default:
		}
	}()
	var images []*puddle.Image
	var lengths []int64
	for i, p := range k.pools {
		at, data := &b[i], k.data(i)
		if at.memory == nil {
			at.memory, at.pages = anonymous(poolBytes), make([]*page, poolBytes/pageBytes)
		}
		for index, p := range k.pages(i) {
			if at.pages[index] != p {
				at.pages[index] = p
				copy(at.memory[index*pageBytes:], p[:])
			}
		}
		images, lengths = append(images, &puddle.Image{Range: p.Range, Mem: mem.Addr(&at.memory[0])}), append(lengths, data.size)
	}
	return m.match(images, lengths)
}

// judge recovers an image, and returns its state.
func (m model) judge(image *disk) (state, error) {
	if _, err := image.recover(); err != nil {
		return nil, err
	}
	return m.inspect(image)
}
