// Package record stores through a pointer that it is given.
package record

func Rename(name *string) { *name = "literal" }
