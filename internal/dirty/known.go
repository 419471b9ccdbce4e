package dirty

// Known reports whether Mark does anything at addr. Unlike Mark, it is small enough to be inlined.
func Known(addr uintptr) bool { return zones[addr>>zoneShift%uintptr(len(zones))].Load() != nil }
