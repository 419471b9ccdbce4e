// Package lib is a package of the user's that is not the one named.
package lib

import "unsafe"

type cells struct{ Cells [64]int }

// Table embeds a pointer that others cannot name.
type Table struct{ *cells }

func Wrap(a *[64]int) Table { return Table{(*cells)(unsafe.Pointer(a))} }

func (t Table) Set(v int) { t.Cells[v] = v }
