package layout

import "slices"

// Declare returns the layout of a type that this program knows only by its
// schema. standIn has numbers and references in the same places. The caller
// sets Unit, if it is an array, and each Ref's Elem and Field, before it shares the result.
func Declare(s Schema, standIn *Type) *Type {
	t, fingerprint := *standIn, s.Fingerprint()
	t.declared, t.Unit, t.Refs = s[0].Owner, &t, slices.Clone(t.Refs)
	t.schema, t.fingerprint = func() Schema { return s }, func() uint64 { return fingerprint }
	known.mu.Lock()
	defer known.mu.Unlock()
	t.ID = known.ids
	known.ids++
	return &t
}

// Declared reports whether Declare made t, so that t.Go is only a stand-in.
func (t *Type) Declared() bool { return t.declared != "" }
