package store

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/tier"
)

// placesFile exists while a pool is stored in two tiers.
const placesFile = "places"

// Slow is the directory of the slow tier, or "" if there is none.
type Slow string

// stored is the path of the chunks that a pool's data file lacks.
func (s Slow) stored(m *Manifest) string {
	return filepath.Join(string(s), hex.EncodeToString(m.UUID[:]))
}

// working is that of the chunks that a disk-sync pool's copy in memory lacks.
func (s Slow) working(m *Manifest) string { return s.stored(m) + ".copy" }

// Bytes returns the blocks that a pool takes there.
func (s Slow) Bytes(m *Manifest) (stored, working uint64) {
	return blocks(s.stored(m)), blocks(s.working(m))
}

// Remove deletes what a pool that is gone has there. A failure only wastes room.
func (s Slow) Remove(m *Manifest) {
	if s != "" {
		_, _ = os.Remove(s.stored(m)), os.Remove(s.working(m))
	}
}

// DropWorking deletes the slow part of a copy that no member is left to use.
func (s Slow) DropWorking(m *Manifest) {
	if s != "" {
		_ = os.Remove(s.working(m)) // it only wastes room
	}
}

func slowFile(f *os.File) media.OS {
	return media.OS{File: f, Label: "the slow tier's file " + f.Name()}
}

// OpenWorking opens the slow part of a pool's copy, or makes it.
func (s Slow) OpenWorking(m *Manifest, create bool) (media.OS, error) {
	if s == "" {
		return media.OS{}, errNoSlowTier(m)
	}
	return openSparse(s.working(m), m, create)
}

func errNoSlowTier(m *Manifest) error {
	return errs.Unsupported.Errorf("part of the pool %q is in a slow tier; start the daemon with that --slow-tier", m.Name)
}

func openSparse(path string, m *Manifest, create bool) (media.OS, error) {
	flags := os.O_RDWR
	if create {
		flags |= os.O_CREATE | os.O_TRUNC
	}
	f, err := os.OpenFile(path, flags, 0o600)
	if err != nil && !create {
		return media.OS{}, missing(err)
	} else if errors.Is(err, unix.ENOSPC) {
		return media.OS{}, errs.Full.Errorf("%w; make room in the slow tier", err)
	} else if err != nil {
		return media.OS{}, storage(err)
	}
	if create {
		if err := slowFile(f).Resize(int64(m.Size)); err != nil {
			return media.OS{}, errors.Join(err, f.Close())
		}
	}
	return slowFile(f), nil
}

// JoinSlow follows Open. It takes in the slow tier, if the pool is stored in two.
func (f *Files) JoinSlow(s Slow, m *Manifest) (err error) {
	if f.places, err = os.OpenFile(f.Dir.file(placesFile), os.O_RDWR, 0); errors.Is(err, fs.ErrNotExist) {
		return s.checkUnused(m)
	} else if err != nil {
		return storage(err)
	}
	if s == "" {
		return errNoSlowTier(m)
	}
	slow, err := openSparse(s.stored(m), m, false)
	if f.slow = slow.File; err != nil {
		return err
	}
	if f.Tiers, err = tier.OpenFile(f.Data, slow, media.OS{File: f.places}, uintptr(m.Size)); err == nil {
		f.Data = f.Tiers
	}
	return err
}

// checkUnused is for a pool with no places. Neither Split nor Gather leaves data in the slow tier then.
func (s Slow) checkUnused(m *Manifest) error {
	if s == "" {
		return nil
	}
	f, err := os.Open(s.stored(m))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return storage(err)
	}
	defer func() { _ = f.Close() }() // it was only asked
	if _, err := f.Seek(0, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
		return nil
	}
	return errs.Damaged.Errorf("%s has data of the pool %q; restore its file %q, or remove that data if the pool is from before it had tiers", f.Name(), m.Name, placesFile)
}

// SlowFile returns that of Tiers.
func (f *Files) SlowFile() *os.File { return f.slow }

// Split stores a recovered pool in two tiers, with all of it in the fast one.
func (f *Files) Split(s Slow, m *Manifest) error {
	slow, err := openSparse(s.stored(m), m, true)
	if err != nil {
		return err
	}
	fast := media.OS{File: f.All[0]}
	if err := errors.Join(slow.Sync(), slow.Close(), syncDir(string(s)), fast.Resize(int64(m.Size)), fast.Sync()); err != nil {
		return err
	}
	table := tier.NewFile(fast, nil, uintptr(m.Size)).Table()
	if err := put(f.Dir.file(placesFile), table, int64(len(table)), true); err != nil {
		return err
	}
	return f.JoinSlow(s, m)
}

// Gather undoes Split, for a recovered pool that nobody has open.
func (f *Files) Gather(s Slow, m *Manifest) error {
	t := f.Tiers
	if err := f.Verify(m, func(*puddle.Image) error { return nil }); err != nil { // before a tier is thrown away
		return err
	}
	if err := t.Settle(); err != nil {
		return err
	}
	chunks := t.In(true, func(uintptr) bool { return true })
	t.Release(chunks, false) // what a failed sync left there would pass for a copy
	if err := t.Copy(chunks, false); err != nil {
		t.Release(chunks, false)
		return err
	}
	if err := t.Switch(chunks, false); err != nil {
		return err
	}
	if err := errors.Join(t.Slow.Discard(0, int64(m.Size)), t.Slow.Sync()); err != nil {
		return err
	}
	if err := errors.Join(storage(os.Remove(f.Dir.file(placesFile))), syncDir(string(f.Dir))); err != nil {
		return err
	}
	_ = errors.Join(f.slow.Close(), f.places.Close()) // they are of no more use
	f.Data, f.Tiers, f.slow, f.places = t.Fast, nil, nil, nil
	s.Remove(m)
	return nil
}

// mapSlow puts the slow chunks into an image of the data file.
func (f *Files) mapSlow(image *puddle.Image) error {
	if f.Tiers == nil {
		return nil
	}
	for s := range f.Tiers.Stretches(0, int64(image.Size)) {
		if !s.Slow {
			continue
		}
		if err := (mem.Range{Base: image.Mem + uintptr(s.Off), Size: uintptr(s.Size)}).Map(int(f.slow.Fd()), s.Off, unix.PROT_READ, unix.MAP_SHARED); err != nil {
			return storage(err)
		}
	}
	return nil
}
