package member

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"time"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/export"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/relocate"
)

// Import says what to make of an export.
type Import struct {
	Socket string
	// Spec has the name for the export's first pool, and the settings of all.
	Spec control.PoolSpec
	// Names has the name for each further pool, by the one that it had.
	Names map[string]string
	export.Policy
	Patience time.Duration // bounds each wait for the daemon, unless it is 0

	modes map[string]media.Mode // of the originals of a clone, by name
}

func (im Import) specs(pools []export.Pool) (specs []control.PoolSpec, _ error) {
	if im.Spec.Pod || im.Spec.ReadOnly {
		return nil, errs.Unsupported.Errorf("a pool cannot be imported into a pod, or read-only")
	}
	unused := maps.Clone(im.Names)
	for i := range pools {
		p, spec := &pools[i], im.Spec
		if i > 0 {
			var named bool
			if spec.Name, named = im.Names[p.Name]; !named {
				return nil, errs.BadName.Errorf("the export also has the pool %.300q; give it a name here, with --with or pm.WithName", p.Name)
			}
			delete(unused, p.Name)
		}
		spec.Mode = cmp.Or(spec.Mode, im.modes[p.Name])
		p.SelfContained = p.SelfContained || spec.SelfContained
		spec.Address, spec.Size, spec.SelfContained = p.Address, p.Size, p.SelfContained
		specs = append(specs, spec)
	}
	if len(unused) > 0 {
		return nil, errs.NotFound.Errorf("the export has no further pool %q; its first is %.300q", slices.Min(slices.Collect(maps.Keys(unused))), pools[0].Name)
	}
	return specs, nil
}

// From imports all of an export's pools, or none.
func (im Import) From(ctx context.Context, from io.Reader) (err error) {
	r, err := export.NewReader(from)
	if err != nil {
		return err
	}
	specs, err := im.specs(r.Pools)
	if err != nil {
		return err
	}
	asking, cancel := pause.Bound(ctx, im.Patience)
	defer cancel()
	s, err := control.Open(asking, im.Socket)
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }() // the outcome is known by then
	if specs, err = s.Import(asking, specs); err != nil {
		return err
	}
	var targets []export.Target
	for i := 0; i < len(specs) && err == nil; i++ {
		t := export.Target{Identity: relocate.Identity{UUID: specs[i].UUID, Address: specs[i].Address}}
		if t.Data, err = s.ImportData(asking, specs[i].Name); err == nil {
			targets = append(targets, t)
		}
	}
	if err == nil {
		err = r.Receive(ctx, targets, im.Policy)
	}
	for _, t := range targets {
		err = errors.Join(err, t.Data.Close())
	}
	// The caller's giving up must not leave the outcome open.
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), max(im.Patience, closePatience))
	defer cancel()
	return cmp.Or(err, s.CommitImport(last, err == nil))
}

// Clone is From for an export of members that is made meanwhile. tap, unless it
// is nil, is given the export too.
func (im Import) Clone(ctx context.Context, tap io.Writer, members ...*Member) error {
	im.modes = map[string]media.Mode{}
	for _, m := range members {
		if !m.InPod() && im.Socket == m.Daemon.Session().Socket() {
			im.modes[m.Name] = m.Mode
		}
	}
	r, w := io.Pipe()
	imported := make(chan error, 1)
	go func() {
		err := im.From(ctx, r)
		imported <- err
		_ = r.CloseWithError(err) // which ends the export, and cannot fail
	}()
	// On this goroutine, since that may be in a view.
	err := Export(ctx, io.MultiWriter(w, cmp.Or(tap, io.Discard)), im.Patience, members...)
	_ = w.CloseWithError(err) // likewise
	if importErr := <-imported; err == nil {
		return importErr
	}
	return err
}
