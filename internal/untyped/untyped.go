// Package untyped is what librpcool needs of package rpcool, and programs do not:
// methods whose types are layouts, not type parameters.
package untyped

import (
	"context"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/layout"
)

// Method is an rpcool.Method. Each buffer is a *rpcool.Buffer.
type Method interface {
	Call(ctx context.Context, buffer arena.Source, arg uintptr) (reply uintptr, err error)
	// Compare returns the error that a call would, if the server has other types
	// for the method or lacks it. No handler runs.
	Compare(ctx context.Context, buffer arena.Source) error
}

// NewMethod is set by package rpcool.
var NewMethod func(name string, in, out *layout.Type) Method
