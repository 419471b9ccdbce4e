package main

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"

	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/examples/sensors/field"
	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
)

// distinctNodes is how many uploads are made; they are merged in turn.
const distinctNodes = 8

// upload is one node's field, in both forms.
type upload struct {
	export, encoded bytes.Buffer
	sum             int64
}

func (b *bench) newField(ctx context.Context, name string) (*pm.Pool, error) {
	pool, err := pm.Open(ctx, name, b.socket, pm.Create(), pm.WithMaxSize(1<<30))
	if err != nil {
		return nil, err
	}
	return pool, field.Lay(ctx, pool, b.variables)
}

func (b *bench) discard(ctx context.Context, pool *pm.Pool) error {
	return errors.Join(pool.Close(), pm.Remove(ctx, pool.Name(), b.socket))
}

func (b *bench) measure(ctx context.Context, node int, u *upload) error {
	pool, err := b.newField(ctx, "node")
	if err != nil {
		return err
	}
	if u.sum, err = field.Measure(ctx, pool, node, b.readings); err != nil {
		return err
	}
	f, err := pm.Root[field.Field](pool, field.RootName)
	return errors.Join(err, pm.Export(ctx, &u.export, pool), gob.NewEncoder(&u.encoded).Encode(f), b.discard(ctx, pool))
}

func (b *bench) sensors(ctx context.Context) error {
	uploads := make([]upload, distinctNodes)
	for i := range uploads {
		if err := b.measure(ctx, i, &uploads[i]); err != nil {
			return err
		}
	}
	var home *pm.Pool
	var copies []*pm.Pool
	// merging has each node's field arrive in a pool of its own, and merges it there.
	merging := func(name string, arrive func(name string, u *upload) (*pm.Pool, error)) *contender {
		var want int64
		return &contender{
			name: fmt.Sprintf("%s %d copies", name, b.nodes),
			before: func() (err error) {
				home, err = b.newField(ctx, "home") // at the nodes' addresses, so every copy moves
				return err
			},
			work: func() error {
				want, copies = 0, nil
				for i := range b.nodes {
					u := &uploads[i%distinctNodes]
					pool, err := arrive(fmt.Sprint("node", i), u)
					if err != nil {
						return err
					}
					want, copies = want+u.sum, append(copies, pool)
					if err := field.MergePool(ctx, home, pool); err != nil {
						return err
					}
				}
				return nil
			},
			after: func() error {
				_, all, err := field.Total(ctx, home)
				if all.Sum != want {
					err = errors.Join(err, fmt.Errorf("the readings add up to %d, not %d", all.Sum, want))
				}
				for _, pool := range append(copies, home) {
					err = errors.Join(err, b.discard(ctx, pool))
				}
				return err
			},
		}
	}
	imported := merging("Import and merge", func(name string, u *upload) (*pm.Pool, error) {
		if err := pm.Import(ctx, bytes.NewReader(u.export.Bytes()), name, b.socket); err != nil {
			return nil, err
		}
		return pm.Open(ctx, name, b.socket, pm.ReadOnly())
	})
	rebuilt := merging("Rebuild and merge", func(name string, u *upload) (*pm.Pool, error) {
		pool, err := pm.Open(ctx, name, b.socket, pm.Create(), pm.WithMaxSize(1<<30))
		if err != nil {
			return nil, err
		}
		return pool, rebuild(ctx, pool, u.encoded.Bytes())
	})
	if err := b.race(imported, rebuilt); err != nil {
		return err
	}
	b.judge(figure.AtLeast(5), "Merging by rebuilding / by import", rebuilt, imported)
	return nil
}

// rebuild decodes a field, and allocates each of its objects in one transaction.
func rebuild(ctx context.Context, pool *pm.Pool, encoded []byte) error {
	var decoded field.Field
	if err := gob.NewDecoder(bytes.NewReader(encoded)).Decode(&decoded); err != nil {
		return err
	}
	return pool.Update(ctx, func(tx *pm.Tx) error {
		root, err := pm.Root[field.Field](pool, field.RootName)
		if err != nil {
			return err
		}
		made, err := heap.Clone(tx, &decoded)
		if err != nil {
			return err
		}
		pm.Set(tx, root, *made)
		return heap.Free(tx, made)
	})
}
