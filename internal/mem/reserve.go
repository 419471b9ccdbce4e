package mem

import "golang.org/x/sys/unix"

const reserveFlags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_NORESERVE

// Reserve returns size bytes of addresses with no access, at a multiple of align.
func Reserve(size, align uintptr) (Range, error) {
	p, err := unix.MmapPtr(-1, 0, nil, size+align, unix.PROT_NONE, reserveFlags)
	if err != nil {
		return Range{}, err
	}
	whole := Range{Base: uintptr(p), Size: size + align}
	r := Range{Base: AlignUp(whole.Base, align), Size: size}
	// A failure only wastes addresses, and an empty range is one.
	_, _ = Range{Base: whole.Base, Size: r.Base - whole.Base}.Unmap(), Range{Base: r.End(), Size: whole.End() - r.End()}.Unmap()
	return r, nil
}

// Map replaces what r has by a mapping of a file from an offset, or with -1 by zeros.
// If that fails, r may have lost what it had, but stays reserved.
func (r Range) Map(fd int, off int64, prot, flags int) error {
	if flags |= unix.MAP_FIXED; fd < 0 {
		flags, off = flags|unix.MAP_ANONYMOUS, 0
	}
	_, err := unix.MmapPtr(fd, off, Pointer(r.Base), r.Size, prot, flags)
	if err != nil { // the kernel may have left a gap, and would put others' mappings there
		_, _ = unix.MmapPtr(-1, 0, Pointer(r.Base), r.Size, unix.PROT_NONE, reserveFlags|unix.MAP_FIXED_NOREPLACE)
	}
	return err
}

// Unmap gives r's addresses back.
func (r Range) Unmap() error { return unix.MunmapPtr(Pointer(r.Base), r.Size) }
