// Package field is the structure that every sensor node has a copy of.
package field

import (
	"context"
	"fmt"
	"math/rand/v2"

	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
)

// RootName is that of the Field in each pool.
const RootName = "field"

// Field is what one node has measured, or all of them.
type Field struct {
	Nodes     int64 // whose readings it holds
	Variables []*Variable
}

// Variable is one quantity.
type Variable struct {
	Name    string
	Summary *Summary
	Latest  *Reading // nil at home
}

// Summary is of all a variable's readings.
type Summary struct{ Count, Sum, Peak int64 }

// Reading is one measurement, in a list from the latest back.
type Reading struct {
	Value   int64
	Earlier *Reading
}

// Lay gives a pool's field its variables, with no readings.
func Lay(ctx context.Context, pool *pm.Pool, variables int) error {
	return change(ctx, pool, func(tx *pm.Tx, f *Field) error {
		list, err := heap.Slice[*Variable](tx, variables)
		for i := 0; i < variables && err == nil; i++ {
			list[i], err = heap.Clone(tx, &Variable{Name: fmt.Sprint("variable ", i), Summary: new(Summary)})
		}
		pm.Set(tx, &f.Variables, list)
		return err
	})
}

func change(ctx context.Context, pool *pm.Pool, fn func(*pm.Tx, *Field) error) error {
	f, err := pm.Root[Field](pool, RootName)
	if err != nil {
		return err
	}
	return pool.Update(ctx, func(tx *pm.Tx) error { return fn(tx, f) })
}

// Measure adds a node's readings of each variable to its copy, and returns their sum.
func Measure(ctx context.Context, pool *pm.Pool, node, readings int) (sum int64, err error) {
	rng := rand.New(rand.NewPCG(uint64(node), 0))
	err = change(ctx, pool, func(tx *pm.Tx, f *Field) error {
		pm.Set(tx, &f.Nodes, 1)
		for _, v := range f.Variables {
			for range readings {
				r, err := heap.New[Reading](tx)
				if err != nil {
					return err
				}
				r.Value, r.Earlier = rng.Int64N(1000), v.Latest
				pm.Set(tx, &v.Latest, r)
				sum += r.Value
			}
		}
		return nil
	})
	return sum, err
}

// Merge adds the readings in a node's field to the summaries at home.
func Merge(ctx context.Context, home *pm.Pool, node *Field) error {
	return change(ctx, home, func(tx *pm.Tx, f *Field) error {
		if len(node.Variables) != len(f.Variables) {
			return fmt.Errorf("the node has %d variables, and home has %d", len(node.Variables), len(f.Variables))
		}
		pm.Set(tx, &f.Nodes, f.Nodes+node.Nodes)
		for i, v := range node.Variables {
			if v.Name != f.Variables[i].Name {
				return fmt.Errorf("the node has %q where home has %q", v.Name, f.Variables[i].Name)
			}
			s := pm.Edit(tx, f.Variables[i].Summary)
			for r := v.Latest; r != nil; r = r.Earlier {
				s.Count, s.Sum, s.Peak = s.Count+1, s.Sum+r.Value, max(s.Peak, r.Value)
			}
		}
		return nil
	})
}

// MergePool is Merge for the field in a pool that nothing changes.
func MergePool(ctx context.Context, home, node *pm.Pool) error {
	f, err := pm.Root[Field](node, RootName)
	if err != nil {
		return err
	}
	return Merge(ctx, home, f)
}

// Total returns how many nodes were merged, and the summary of all their variables.
func Total(ctx context.Context, home *pm.Pool) (nodes int64, all Summary, _ error) {
	f, err := pm.Root[Field](home, RootName)
	if err != nil {
		return 0, all, err
	}
	err = home.View(ctx, func() error {
		nodes = f.Nodes
		for _, v := range f.Variables {
			all = Summary{all.Count + v.Summary.Count, all.Sum + v.Summary.Sum, max(all.Peak, v.Summary.Peak)}
		}
		return nil
	})
	return nodes, all, err
}
