package main

// #include "rpcool.h"
import "C"

import (
	"fmt"
	"sync"
	"sync/atomic"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/pm"
)

// handles has what C may name. A number is given once, so a stale one is an error.
var handles struct {
	latest atomic.Uintptr
	all    sync.Map
}

func newHandle(object any) uintptr {
	id := handles.latest.Add(1)
	handles.all.Store(id, object)
	return id
}

// lookUp returns the object of a handle, which what describes.
func lookUp[T any](id uintptr, what string) (T, error) {
	object, open := handles.all.Load(id)
	t, ok := object.(T)
	switch {
	case !open:
		return t, errs.Closed.Errorf("the %s was closed, has ended, or was never opened", what)
	case !ok:
		return t, fmt.Errorf("%w: the handle is not that of a %s", errInvalid, what)
	}
	return t, nil
}

// outside refuses to close a pool that would wait for this thread. pool may be nil.
func outside(pool *pm.Pool) error {
	if pool != nil && member.Of(pool).Inside() {
		return errs.Busy.Errorf("this thread is in a view or a transaction on the pool %q; close it after that", pool.Name())
	}
	return nil
}

//export goClose
func goClose(id, report uintptr) C.int {
	return guard(report, func() error {
		object, err := lookUp[interface{ Close() error }](id, "pool, connection or buffer")
		switch o := object.(type) {
		case *pool:
			if o.lent {
				return nil
			}
			err = outside(o.Pool)
		case *conn:
			if err = outside(o.Pool()); err == nil {
				handles.all.Delete(o.pool)
			}
		case *buffer:
			if err := o.Close(); err != nil { // it stays open during a call
				return err
			}
		}
		if err != nil {
			return err
		}
		handles.all.Delete(id)
		return object.Close()
	})
}
