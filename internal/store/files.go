package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/relocate"
	"example.com/rpcool/internal/repair"
	"example.com/rpcool/internal/tier"
)

// Files are a pool's open files.
type Files struct {
	repair.Pool
	Dir Dir
	All [4]*os.File // data, the two of the redo log, and the checkpoint

	// Tiers is also Data, if the pool is stored in two; see JoinSlow.
	Tiers        *tier.File
	slow, places *os.File

	moving bool // so a power failure may have torn the header
}

// Open opens the pool's files.
func (s Store) Open(m *Manifest) (_ *Files, err error) {
	f := &Files{Dir: s.Dir(Key(m.Name)), moving: len(m.Stages) > 0}
	for i, name := range []string{puddle.DataFile, redoFiles[0], redoFiles[1], checkpointFile} {
		if f.All[i], err = os.OpenFile(f.Dir.file(name), os.O_RDWR, 0); err != nil {
			return nil, errors.Join(missing(err), f.Close())
		}
	}
	at := func(i int) media.File { return media.OS{File: f.All[i]} }
	f.Pool = repair.Pool{
		Size: m.Size, Salt: m.Header().Salt(), Decision: s.Decision,
		Data: at(0), Redo: [2]media.File{at(1), at(2)}, Checkpoint: at(3),
	}
	return f, nil
}

// Close closes the files.
func (f *Files) Close() (err error) {
	for _, file := range append(f.All[:], f.slow, f.places) {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// Recover applies the logs and removes them. No member may be left. It returns
// the number of the segment to write next.
func (f *Files) Recover() (next uint64, err error) {
	if err := f.checkPrologue(); err != nil {
		return 0, err
	}
	dir := f.Dir.file(logsDir)
	names, err := finished(dir)
	if errors.Is(err, fs.ErrNotExist) { // an archive may leave out an empty directory
		err = os.Mkdir(dir, 0o700)
	}
	if err != nil {
		return 0, storage(err)
	}
	var logs []media.File
	for _, name := range names {
		log, err := os.OpenFile(filepath.Join(dir, name), os.O_RDWR, 0)
		if err != nil {
			return 0, storage(err)
		}
		defer func() { _ = log.Close() }() // it was synced
		logs = append(logs, media.OS{File: log})
	}
	if next, err = f.Pool.Recover(logs); err != nil {
		return 0, err
	}
	for _, log := range logs {
		_ = os.Remove(log.Name()) // it is empty
	}
	return next, nil
}

// checkPrologue keeps the logs from a data file that no crash could have left.
func (f *Files) checkPrologue() error {
	var h puddle.Header
	length, err := f.Data.Size()
	switch err = errors.Join(err, f.Data.Read(h.Bytes(), 0)); {
	case err != nil:
		return err
	case uintptr(length) < puddle.Prologue(uintptr(f.Size)):
		return errs.Damaged.Errorf("%s, byte %d: the file is cut short", f.Data.Name(), length)
	case *h.Summed() != h && !f.moving:
		return errs.Damaged.Errorf("%s, byte 0: the pool's header fails its checksum", f.Data.Name())
	case h.Salt() != f.Salt:
		return errs.Damaged.Errorf("%s, byte 0: the header is another pool's", f.Data.Name())
	}
	return nil
}

// TrimRedo cuts a folded redo file to at most keep bytes, and returns its durable size.
func (f *Files) TrimRedo(segment uint64, keep int64) (uint64, error) {
	file := media.OS{File: f.All[1+segment%2]}
	size, err := file.Size()
	if err == nil && size > keep {
		size, err = keep, storage(file.Truncate(keep))
	}
	return uint64(size), errors.Join(err, file.Sync())
}

// Verify checks the recovered data file, and calls use with its image.
func (f *Files) Verify(m *Manifest, use func(*puddle.Image) error) error {
	return puddle.Inspect(f.All[0], m.Range(), func(image *puddle.Image, length uintptr) error {
		if err := f.mapSlow(image); err != nil {
			return err
		}
		err := image.Verify(length)
		if err == nil && image.Header().UUID != m.UUID {
			err = errs.Damaged.Errorf("%s, byte 0: the header is another pool's", puddle.DataFile)
		}
		if err != nil {
			return fmt.Errorf("%w, in %s", err, f.Dir)
		}
		return use(image)
	})
}

// Relocate takes the recovered data file through the first of m's stages, and
// records its progress in m and in the manifest.
func (f *Files) Relocate(ctx context.Context, m *Manifest) error {
	stage, placed := m.Stages[0], *m
	placed.Address = stage.Now
	if stage.Was != stage.Now {
		was, now := relocate.Identity{UUID: m.UUID, Address: stage.Was}, relocate.Identity{UUID: m.UUID, Address: stage.Now}
		if err := relocate.Headers(f.Data, m.Size, was, now); err != nil {
			return err
		}
	}
	record := func(stages []relocate.Stage) error {
		next := *m
		next.Stages = stages
		err := f.Dir.SetManifest(&next)
		if err == nil {
			*m = next
		}
		return err
	}
	err := f.Verify(&placed, func(image *puddle.Image) error {
		return relocate.Pointers(ctx, f.Data, image, stage, func(done uint64) error {
			stages := slices.Clone(m.Stages)
			stages[0].Done = done
			return record(stages)
		})
	})
	if err != nil {
		return err
	}
	return record(m.Stages[1:])
}
