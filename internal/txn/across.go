package txn

import (
	"cmp"
	"slices"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/plog"
)

// decider commits transactions that span pools. Each pool makes its part durable
// and ends its log with a Prepared entry that names a file and a number. Writing
// that number to that file is the one commit point. Each pool is then finished,
// durably, before the file takes another number.
//
// It belongs to whoever is alone in the pool.
type decider struct {
	file     media.File // nil until needed
	last     plog.Decision
	enlisted [][16]byte // the files that the daemon keeps for this member
}

// commitAcross is commit for several lanes.
func commitAcross(lanes []*lane) error {
	lanes = slices.DeleteFunc(slices.Clone(lanes), func(l *lane) bool { return !l.changed() })
	switch len(lanes) {
	case 0:
		return nil
	case 1:
		return lanes[0].commit()
	}
	d := &lanes[0].decider
	if err := enlist(d, lanes); err != nil {
		return err
	}
	d.last.Number++
	// Every pointer is checked before any pool's allocations move.
	for _, l := range lanes {
		if err := cmp.Or(l.checkRoots(), l.checkPointers()); err != nil {
			return err
		}
	}
	for _, l := range lanes {
		if err := l.prepare(d.last); err != nil {
			return err
		}
	}
	if err := d.decide(); err != nil {
		// The file may hold the number or not, so only the daemon can tell the outcome.
		d.file = nil
		for _, l := range lanes {
			_ = l.fatal(err)
			l.inDoubt = true
		}
		return errs.Storage.Errorf("the transaction will be in all of its pools or in none once they are reopened: %w", err)
	}
	var failed error
	for _, l := range lanes {
		if err := l.finishPrepared(); err != nil {
			d.file, l.inDoubt = nil, true
			failed = errs.Storage.Errorf("the transaction committed, but: %w", err)
		}
	}
	return failed
}

func enlist(d *decider, lanes []*lane) (err error) {
	if first := lanes[0]; d.file == nil {
		if d.last.File, d.file, err = first.Host.NewDecision(first.ctx); err != nil {
			return err
		}
		d.enlisted = append(d.enlisted, d.last.File)
	}
	for _, l := range lanes {
		if !slices.Contains(l.decider.enlisted, d.last.File) {
			if err := l.Host.Enlist(l.ctx, d.last.File); err != nil {
				return err
			}
			l.decider.enlisted = append(l.decider.enlisted, d.last.File)
		}
	}
	return nil
}

func (d *decider) decide() error {
	if err := d.file.Write(media.Seal(d.last.Number).Bytes(), 0); err != nil {
		return err
	}
	return d.file.Sync()
}

func (l *lane) prepare(d plog.Decision) error {
	if err := l.lockCommit(); err != nil {
		return err
	}
	if err := l.stageAllocations(); err != nil {
		return err
	}
	if l.Mode == media.DiskSync {
		if err := l.writeRedo(&d); err != nil {
			return err
		}
		return l.sync(l.redo.file)
	}
	if err := l.flush(); err != nil {
		return err
	}
	if _, err := l.undo.Add(plog.Prepared, 0, d.Payload()); err != nil {
		return err
	}
	l.undo.Settle()
	return nil
}

func (l *lane) finishPrepared() error {
	if l.Mode == media.DiskSync {
		if err := l.writeCommit(); err != nil {
			return err
		}
		l.publishRedo()
		if err := l.syncRedo(); err != nil {
			return err
		}
	}
	l.forget()
	l.conclude(true)
	return nil
}
