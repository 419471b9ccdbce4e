package fams

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pack"
	"example.com/rpcool/internal/tagheap"
)

// Heap is a file's contents as objects. All of its state is in them, so a Sync or a
// Rollback covers it with the objects. It grows the file as it needs, marks what it
// writes, new objects too, and is safe for many goroutines.
//
// An object is made of numbers, bools, arrays, structs, and this package's Ptr, Slice
// and String, which are offsets. So the file can be copied, and opened at any address.
type Heap struct {
	file *File
	base unsafe.Pointer // of the contents
	size atomic.Int64   // and their bytes; 0 once the file is closed
}

// Heap returns the heap that fills the file. Contents that are zeros are an empty
// one. If they start with anything else, using it is ErrDamaged, and changes nothing.
func (f *File) Heap() *Heap { return &f.heap }

// with calls use while nothing else changes the heap.
func (h *Heap) with(usable func() error, use func(*tagheap.Heap) error) error {
	f := h.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := usable(); err != nil {
		return err
	}
	blocks, err := tagheap.At(f.Bytes())
	if err != nil {
		return err
	}
	return use(&blocks)
}

// maxGrowthBytes bounds what is added beyond the need.
const maxGrowthBytes = 1 << 30

// alloc needs the file's lock.
func (h *Heap) alloc(size uint64) (off uint64, _ error) {
	for f := h.file; off == 0; {
		blocks, err := tagheap.At(f.Bytes())
		var length uint64
		if err == nil {
			off, length, err = blocks.Alloc(size)
		}
		if has := len(f.Bytes()); length > 0 {
			if err = f.grow(max(int(length), min(has+min(has, maxGrowthBytes), f.maxBytes))); errors.Is(err, errs.Full) {
				err = f.grow(int(length))
			}
		}
		if err != nil {
			return 0, err
		}
	}
	return off, nil
}

func storable[T any]() (*layout.Type, error) {
	t, err := layout.For[T]()
	if err == nil && len(t.Unit.Refs) > 0 && t.Size > 0 {
		err = errs.Unshareable.Errorf("%s is a Go pointer, string or slice; use fams.Ptr, fams.String or fams.Slice", t.Unit.Refs[0].Field)
	}
	return t, err
}

func allocate[T any](h *Heap, n int) (off uint64, _ error) {
	f, size := h.file, uint64(unsafe.Sizeof(*new(T)))
	_, err := storable[T]()
	if err == nil && (n < 0 || uint64(n) > tagheap.MaxBytes/max(size, 1)) {
		err = errs.Limit.Errorf("%d values of %d bytes; the number must not be negative, and a file holds up to 1 TiB", n, size)
	}
	if err == nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		if err = f.writable(); err == nil && n > 0 {
			off, err = h.alloc(max(uint64(n)*size, 1))
		}
	}
	if err != nil {
		return 0, fmt.Errorf("fams: allocate: %w", err)
	}
	return off, nil
}

func (h *Heap) free(off uint64) error {
	err := h.with(h.file.writable, func(blocks *tagheap.Heap) error {
		switch off {
		case 0:
			return nil
		case blocks.Word(tagheap.RootAt):
			return errs.BadPointer.Errorf("the object at offset %d is the root", off)
		}
		return blocks.Free(off)
	})
	if err != nil {
		return fmt.Errorf("fams: free: %w", err)
	}
	return nil
}

// Root returns the object from which the others are reached. The first writer to ask
// gets it zeroed, and it lasts from the next Sync on; until then a reader gets ErrNotFound.
//
// If T, or a type that it reaches, differs from the stored one in the names, order
// or types of its fields, the error is ErrTypeMismatch and names the field.
func Root[T any](h *Heap) (*T, error) {
	var off uint64
	t, err := storable[T]()
	if err == nil {
		err = h.with(h.file.readable, func(blocks *tagheap.Heap) (err error) {
			if off = blocks.Word(tagheap.RootAt); off == 0 {
				off, err = h.makeRoot(t)
				return err
			}
			return h.checkRoot(blocks, t)
		})
	}
	if err != nil {
		return nil, fmt.Errorf("fams: root: %w", err)
	}
	return Ptr[T]{offV1: off}.Get(h), nil
}

func (h *Heap) makeRoot(t *layout.Type) (root uint64, _ error) {
	f := h.file
	if f.log == nil {
		return 0, errs.NotFound.Errorf("%s has no root; a writer makes it by asking for it", f.path)
	}
	schema, err := msgpack.Marshal(t.Schema())
	if err = errors.Join(err, f.writable()); err != nil {
		return 0, err
	}
	// One object holds both, so that there is either all or nothing.
	size := uint64(mem.AlignUp(max(t.Size, 1), 8))
	if root, err = h.alloc(size + uint64(len(schema))); err != nil {
		return 0, err
	}
	copy(f.Bytes()[root+size:], schema)
	blocks, err := tagheap.At(f.Bytes())
	blocks.SetWord(tagheap.RootAt, root)
	blocks.SetWord(tagheap.SchemaAt, root+size)
	return root, err
}

func (h *Heap) checkRoot(blocks *tagheap.Heap, t *layout.Type) error {
	root, at := blocks.Word(tagheap.RootAt), blocks.Word(tagheap.SchemaAt)
	var stored layout.Schema
	if room := blocks.Room(root); at-root >= room || pack.Unmarshal(h.file.Bytes()[at:root+room], &stored) != nil {
		return errs.Damaged.Errorf("the heap's root, at offset %d, or the description of its type, is wrong", root)
	}
	if diff := t.Schema().Diff(stored); diff != "" {
		return errs.TypeMismatch.Errorf("%s (here is this program, there the file)", diff)
	}
	if uint64(t.Size) > at-root {
		return errs.Damaged.Errorf("the heap's root, at offset %d, is too small for its type", root)
	}
	return nil
}

// Check verifies the heap's own records, but not the offsets in its objects. It
// returns how many objects there are, the root among them, and their bytes.
func (h *Heap) Check() (objects, bytes int, _ error) {
	err := h.with(h.file.readable, func(blocks *tagheap.Heap) error {
		n, size, err := blocks.Check()
		objects, bytes = int(n), int(size)
		return err
	})
	if err != nil {
		return 0, 0, fmt.Errorf("fams: check: %w", err)
	}
	return objects, bytes, nil
}
