package export

import (
	"fmt"
	"slices"
	"strings"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/window"
)

// Stray is the first pointer of some field that leaves an export.
type Stray struct {
	Pool, Field string
	At, Target  uintptr
	Into        string // the name of the pool that has Target, if that is known
}

// StrayError is of kind BadPointer.
type StrayError struct{ Strays []Stray }

// maxStrays bounds those in one error.
const maxStrays = 20

func (e *StrayError) Unwrap() error { return errs.BadPointer }

func (e *StrayError) Error() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%v: pointers leave the export; export the pools that they lead to with it", errs.BadPointer)
	for _, s := range e.Strays {
		fmt.Fprintf(&b, "\n%.200s, at %#x in the pool %q, points ", s.Field, s.At, s.Pool)
		if s.Into != "" {
			fmt.Fprintf(&b, "into the pool %q", s.Into)
		} else {
			fmt.Fprintf(&b, "to %#x, which is in no pool that you can see", s.Target)
		}
	}
	return b.String()
}

// checkEnclosed needs the pools to be still.
func (e *writer) checkEnclosed() error {
	var strays []Stray
	for _, s := range e.sources {
		var types puddle.Types
		seen := map[*puddle.Series]bool{}
		for chunk := range s.image.Puddles() {
			suspect := false
			for i := range s.image.Chunk(chunk).Count() {
				k := s.chunks[chunk+i]
				suspect = suspect || k != nil && k.suspect
			}
			if !suspect {
				continue
			}
			var err error
			if types, err = s.image.ReadTypes(types); err != nil {
				return err
			}
			for slot := range s.image.ObjectsIn(chunk) {
				for at, ref := range types.References(slot) {
					target, _ := ref.Target(s.image.Mem + at)
					if target.Size > 0 && window.Contains(target.Base) && !e.holds(target.Base) && !seen[ref.Series] {
						seen[ref.Series], strays = true, append(strays, Stray{Pool: s.Name, Field: ref.Field, At: s.image.Base + at, Target: target.Base})
					}
				}
			}
		}
	}
	if len(strays) == 0 {
		return nil
	}
	return &StrayError{slices.Clip(strays[:min(len(strays), maxStrays)])}
}
