package cluster

import (
	"fmt"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const (
	maxDeviceAlign = 1 << 30
	layoutFormat   = "%#x %d %d"
)

// layout is where a pod's device lies in the window. base is 0 until it is chosen.
type layout struct{ base, bytes, align uint64 }

func (l layout) String() string { return fmt.Sprintf(layoutFormat, l.base, l.bytes, l.align) }

func parseLayout(value string) (l layout, ok bool) {
	_, err := fmt.Sscanf(value, "%v %d %d", &l.base, &l.bytes, &l.align)
	return l, err == nil && l.base != 0 && l.check() == nil && l.String() == value
}

func (l layout) addresses() mem.Range {
	return mem.Range{Base: uintptr(l.base), Size: uintptr(l.bytes)}
}

func (l layout) grid() grid { return deviceGrid(uintptr(l.base), uintptr(l.bytes), uintptr(l.align)) }

func (l layout) check() error {
	switch {
	case l.align < grantAlign || l.align > maxDeviceAlign || l.align&(l.align-1) != 0:
		return errs.Limit.Errorf("a device aligned to %d bytes; use a power of two from 2 MiB to 1 GiB", l.align)
	case l.bytes <= l.align || l.bytes > maxGrantBytes || l.bytes%l.align != 0:
		return errs.Limit.Errorf("a device of %d bytes; use a multiple of %d, from twice that to 4 TiB", l.bytes, l.align)
	case l.base != 0 && !windowGrid.fits(l.addresses(), uintptr(l.align)):
		return errs.Window.Errorf("the device's header puts it at %v, which is not aligned or not in the address window; check the device", l.addresses())
	}
	return nil
}
