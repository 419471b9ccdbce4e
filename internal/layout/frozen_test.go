package layout

import (
	"testing"

	"example.com/rpcool/internal/frozen"
)

func TestFingerprintsAreFrozen(t *testing.T) {
	type list []list
	type every struct {
		B       bool
		I       int
		U       [3]uint8
		P       uintptr
		F       float32
		C       complex128
		S       string
		Self    *every
		Nested  []*struct{ N int16 }
		Endless list
	}
	all := of[every](t)
	frozen.Check(t, "schema-1", frozen.Values("schema", shapes(all.Schema())), frozen.Values("fingerprint", all.Fingerprint()))
}

func shapes(s Schema) (parts [][3]any) {
	for _, p := range s {
		parts = append(parts, [3]any{p.Index, p.Field, p.Shape})
	}
	return parts
}
