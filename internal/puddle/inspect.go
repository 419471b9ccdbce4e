package puddle

import (
	"errors"
	"os"
	"runtime/debug"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
)

// Inspect calls use with a read-only image of the pool at place whose data is in f,
// and the file's length. Whoever else has the file may change it: a fault or a panic is an error.
func Inspect(f *os.File, place mem.Range, use func(image *Image, length uintptr) error) (err error) {
	length, err := media.OS{File: f}.Size()
	if err != nil {
		return err
	}
	b, err := unix.Mmap(int(f.Fd()), 0, int(place.Size), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return errs.Storage.Errorf("%w", err)
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = errs.Damaged.Errorf("%s cannot be read, or changed while it was: %v", f.Name(), r)
		}
		err = errors.Join(err, unix.Munmap(b))
	}()
	return use(&Image{Range: place, Mem: mem.Addr(&b[0])}, uintptr(length))
}

// ReadDirectory returns the word of each chunk from the data file of a pool of size bytes. It checks none.
func ReadDirectory(f media.File, size uint64) ([]Word, error) {
	words := make([]Word, size/ChunkBytes)
	return words, f.Read(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(words))), 8*len(words)), DirectoryOffset)
}
