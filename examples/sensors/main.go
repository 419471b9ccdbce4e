// Command sensors sends one structure of pointers to many nodes as a pool's export.
// Each changes its own copy and sends that back. Home imports them all, opens them
// beside the original, and merges them by following their pointers.
//
// The nodes here share one daemon, so every copy is relocated. It removes its pools when it ends.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"

	"example.com/rpcool/examples/sensors/field"
	"example.com/rpcool/pm"
)

type options struct{ nodes, variables, readings int }

func main() {
	var o options
	flag.IntVar(&o.nodes, "nodes", 200, "how many copies to make")
	flag.IntVar(&o.variables, "variables", 400, "how many quantities each node measures")
	flag.IntVar(&o.readings, "readings", 10, "how often it measures each")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, o, os.Stdout)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "sensors:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if o.nodes < 1 || o.nodes > 1000 || o.variables < 1 || o.readings < 0 || o.readings >= 1e6/o.variables {
		return errors.New("give 1 to 1000 nodes, and at least one variable, with under a million readings for a node")
	}
	prefix := fmt.Sprint("sensors/", time.Now().UnixNano(), "/")
	home, err := pm.Open(ctx, prefix+"home", pm.Create(), pm.SelfContained(), pm.WithMaxSize(256<<20))
	if err != nil {
		return err
	}
	defer discard(home, &err)
	var original bytes.Buffer
	if err := errors.Join(field.Lay(ctx, home, o.variables), pm.Export(ctx, &original, home)); err != nil {
		return err
	}

	var measured int64
	uploads := make([]bytes.Buffer, o.nodes)
	for i := range uploads {
		sum, err := runNode(ctx, prefix+"node", i, o.readings, bytes.NewReader(original.Bytes()), &uploads[i])
		if measured += sum; err != nil {
			return err
		}
	}

	began := time.Now()
	for i := range uploads {
		var node *pm.Pool
		if node, err = receive(ctx, fmt.Sprint(prefix, i), &uploads[i], pm.ReadOnly()); err != nil {
			return err
		}
		defer discard(node, &err) // so all are open at once
		if err := field.MergePool(ctx, home, node); err != nil {
			return err
		}
	}
	took := time.Since(began).Round(time.Millisecond)
	nodes, all, err := field.Total(ctx, home)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "merged %d copies in %v: %d readings, which add up to %d; the nodes measured %d\n", nodes, took, all.Count, all.Sum, measured)
	return err
}

// runNode is all that a node does.
func runNode(ctx context.Context, name string, node, readings int, download io.Reader, upload io.Writer) (sum int64, err error) {
	pool, err := receive(ctx, name, download)
	if err != nil {
		return 0, err
	}
	defer discard(pool, &err)
	if sum, err = field.Measure(ctx, pool, node, readings); err != nil {
		return 0, err
	}
	return sum, pm.Export(ctx, upload, pool)
}

func receive(ctx context.Context, name string, export io.Reader, opts ...pm.Option) (*pm.Pool, error) {
	if err := pm.Import(ctx, export, name); err != nil {
		return nil, err
	}
	return pm.Open(context.WithoutCancel(ctx), name, opts...) // so that it is discarded
}

func discard(pool *pm.Pool, err *error) {
	*err = errors.Join(*err, pool.Close(), pm.Remove(context.Background(), pool.Name()))
}
