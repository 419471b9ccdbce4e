package pm

import (
	"context"
	"errors"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/txn"
)

func rootType[T any](name string) (*layout.Type, error) {
	t, err := layout.For[T]()
	if err != nil {
		return nil, err
	}
	return t, txn.CheckRoot(name, t)
}

// Root returns the pool's root called name, which is 1 to 255 bytes of text. The
// first writer to ask gets it zeroed; until then a reader gets ErrNotFound.
//
// A root lasts as long as its pool: a transaction that frees one fails with ErrBadPointer.
//
// If T, or a type that it reaches, differs from the stored one in the names,
// order or types of its fields, the error is ErrTypeMismatch and names the field.
// Root waits as View does; to bound that, call it within a View or an Update.
func Root[T any](pool *Pool, name string) (*T, error) {
	t, err := rootType[T](name)
	if err != nil {
		return nil, err
	}
	addr, err := pool.member().Root(context.Background(), name, t)
	return mem.At[T](addr), err
}

// Migrate is Root[New] for a root that may still be an Old. If it is, convert
// runs in a transaction and returns the new root, which it made with tx or which
// is copied in. The old root's object is freed; what it reached is convert's to
// keep or free. Either all of that lasts or none.
//
// Other processes must have let go of the old root.
func Migrate[Old, New any](ctx context.Context, pool *Pool, name string, convert func(tx *Tx, old *Old) (*New, error)) (root *New, err error) {
	from, fromErr := rootType[Old](name)
	to, toErr := rootType[New](name)
	if err := errors.Join(fromErr, toErr); err != nil {
		return nil, err
	}
	err = pool.Update(ctx, func(tx *Tx) (err error) {
		if root, err = Root[New](pool, name); !errors.Is(err, errs.TypeMismatch) {
			return err
		}
		old, err := pool.member().FindRoot(name, from)
		if err != nil {
			return err
		}
		if root, err = convert(tx, mem.At[Old](old)); err != nil {
			return err
		}
		if root, err = heap.Clone(tx, root); err != nil {
			return err
		}
		return txn.MoveRoot(&tx.part, name, to, old, mem.Addr(root))
	})
	if err != nil {
		return nil, err
	}
	return root, nil
}
