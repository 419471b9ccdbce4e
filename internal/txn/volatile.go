package txn

import (
	"maps"
	"reflect"
	"sync"

	"example.com/rpcool/internal/errs"
)

// volatiles has the Go values that stand for fields of a pool, in one process.
type volatiles struct {
	mu      sync.Mutex // also keeps the openings that are not retired mapped
	fields  map[volatileKey]volatile
	sweepAt int // the length of fields at which to look for stale ones
}

type volatileKey struct {
	off uintptr
	t   reflect.Type
}

type volatile struct {
	object *Watch
	value  any
}

// Volatile returns the T that stands for the field at addr, in an open pool.
// Like Log, it fails the goroutine's transaction if it cannot; outside one it panics.
func Volatile[T any](addr uintptr) *T {
	value, err := findVolatile(addr, reflect.TypeFor[T]())
	if err != nil {
		if s := ownScope(); len(s.lanes) > 0 {
			s.abort(err)
		}
		panic(err)
	}
	return value.(*T)
}

func findVolatile(addr uintptr, t reflect.Type) (any, error) {
	p := open.find(addr)
	if p == nil {
		return nil, errs.BadPointer.Errorf("the Volatile[%v] at %#x is not in an open pool; use the field in place, not a copy of it", t, addr)
	}
	v := p.volatiles
	if v.mu.Lock(); p.retired {
		v.mu.Unlock()
		return findVolatile(addr, t)
	}
	defer v.mu.Unlock()
	key := volatileKey{addr - p.Base, t}
	s, _ := p.Locate(key.off) // a held reply's object is not live, nor is one that a transaction is making
	if s.Size == 0 {
		return nil, errs.Freed.Errorf("the Volatile[%v] at %#x is in no object of the pool %q", t, addr, p.Name)
	}
	if f, ok := v.fields[key]; ok && f.object.covers(s) {
		return f.value, nil
	}
	if len(v.fields) >= v.sweepAt {
		v.sweep()
	}
	w, err := p.watch(s)
	if err != nil {
		return nil, err
	}
	f := volatile{w, reflect.New(t).Interface()}
	v.fields[key] = f
	return f.value, nil
}

// sweep forgets the fields whose objects' memory was reused or given back.
func (v *volatiles) sweep() {
	if v.fields == nil {
		v.fields = map[volatileKey]volatile{}
	}
	maps.DeleteFunc(v.fields, func(_ volatileKey, f volatile) bool { return f.object.stale() })
	v.sweepAt = len(v.fields) + max(len(v.fields)/2, 64)
}

// retire takes p off the list of openings, and leaves the fields that it watches to
// another, or forgets them. p is drained, but still mapped.
func (v *volatiles) retire(p *Pool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	open.remove(p)
	p.retired = true
	heir := open.find(p.Base)
	for key, f := range v.fields {
		if f.object.pool != p {
			continue
		}
		delete(v.fields, key)
		if s, _ := p.Locate(f.object.off); heir != nil && f.object.covers(s) {
			// The old watch is read again after the new one began, so no reuse falls between them.
			if w, err := heir.watch(s); err == nil && f.object.covers(s) {
				v.fields[key] = volatile{w, f.value}
			}
		}
	}
}
