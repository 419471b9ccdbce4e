package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/pm"
)

type node struct {
	Value int64
	Next  *node
}

// newList makes a pool with a list of that many pointers, and leaves it open.
func (b *bench) newList(ctx context.Context, name string, pointers int) (*pm.Pool, error) {
	pool, err := pm.Open(ctx, name, b.socket, pm.Create())
	if err != nil {
		return nil, err
	}
	root, err := pm.Root[node](pool, "main")
	for made := 0; made < pointers && err == nil; {
		err = pool.Update(ctx, func(tx *pm.Tx) error {
			for end := min(made+100_000, pointers); made < end; made++ {
				n, err := heap.New[node](tx)
				if err != nil {
					return err
				}
				*n = node{int64(made), root.Next}
				pm.Set(tx, &root.Next, n)
			}
			return nil
		})
	}
	if err := errors.Join(err, pool.Close()); err != nil { // so that its file has it all
		return nil, err
	}
	if pool, err = pm.Open(ctx, name, b.socket, pm.ReadOnly()); err == nil {
		b.Later(pool.Close)
	}
	return pool, err
}

// checkList follows the pointers of a pool's list.
func (b *bench) checkList(ctx context.Context, name string, pointers int) error {
	pool, err := pm.Open(ctx, name, b.socket, pm.ReadOnly())
	if err != nil {
		return err
	}
	n, err := pm.Root[node](pool, "main")
	if err = errors.Join(err, pool.Check(ctx)); err == nil {
		for n = n.Next; n != nil && n.Value == int64(pointers-1); n = n.Next {
			pointers--
		}
	}
	if pointers != 0 {
		err = errors.Join(err, fmt.Errorf("%d nodes of the list are missing", pointers))
	}
	return errors.Join(err, pool.Close())
}

func syncFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func (b *bench) copies(ctx context.Context) error {
	var rewrites []*contender
	for _, pointers := range []int{b.pointers, 4 * b.pointers} {
		name, label := fmt.Sprint("list", pointers), fmt.Sprintf(", %g M pointers", float64(pointers)/1e6)
		pool, err := b.newList(ctx, name, pointers)
		if err != nil {
			return err
		}
		data, file := store.Store(localdaemon.Config(b.dir).Data), filepath.Join(b.dir, "copy")
		remove := func() error { return os.Remove(file) }
		cp := func() error {
			return exec.CommandContext(ctx, "cp", "--reflink=never", filepath.Join(string(data.Dir(store.Key(name))), "data"), file).Run()
		}
		export := func() error {
			f, err := os.Create(file)
			if err != nil {
				return err
			}
			return errors.Join(pm.Export(ctx, f, pool), f.Close())
		}
		clone := func() error { return pm.Clone(ctx, pool, "copy") }
		drop := func() error {
			return errors.Join(b.checkList(ctx, "copy", pointers), pm.Remove(ctx, "copy", b.socket))
		}
		open := func() error {
			copied, err := pm.Open(ctx, "copy", b.socket, pm.ReadOnly())
			if err != nil {
				return err
			}
			return copied.Close()
		}
		var m store.Manifest
		plain := &contender{name: "cp" + label, work: cp, after: remove}
		synced := &contender{name: "cp and sync" + label, work: func() error { return errors.Join(cp(), syncFile(file)) }, after: remove}
		exporting := &contender{name: "Export" + label, work: export, after: remove}
		cloning := &contender{name: "Clone" + label, work: clone, after: drop}
		opening := &contender{name: "First Open and Close" + label, before: clone, work: open, after: drop}
		// What the daemon does at a first opening, here on a copy that it has not opened.
		rewriting := &contender{
			name: "Rewrite and sync" + label,
			before: func() (err error) {
				if err = clone(); err == nil {
					m, err = data.Dir(store.Key("copy")).Manifest()
				}
				return err
			},
			work: func() error {
				files, err := data.Open(&m)
				if err != nil {
					return err
				}
				return errors.Join(files.Relocate(ctx, &m), files.Close())
			},
			after: drop,
		}
		if err := b.race(plain, synced, exporting, cloning, opening, rewriting); err != nil {
			return err
		}
		b.judge(figure.AtMost(3), "Rewriting / cp, both synced"+label, rewriting, synced)
		b.judge(figure.Target{}, "Rewriting, synced / cp, not synced"+label, rewriting, plain)
		b.judge(figure.AtLeast(0.5), "Export's rate / cp's"+label, plain, exporting)
		rewrites = append(rewrites, rewriting)
	}
	b.judge(figure.AtMost(5), "Rewriting four times the pointers", rewrites[1], rewrites[0])
	return nil
}
