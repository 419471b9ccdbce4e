package export

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/relocate"
)

// Target is the data file of a new pool, and what that pool is to be.
type Target struct {
	Data *os.File
	relocate.Identity
}

// Policy is what an importer accepts.
type Policy struct {
	MaxBytes         uint64 // of storage for all the pools; 0 for no limit
	ClearBadPointers bool   // in place of refusing the file
}

// arrival is a pool that is being imported.
type arrival struct {
	Pool
	Target
	file  media.OS
	image *puddle.Image
	types []stored // by ID
}

// Receive reads the rest of the export into a target for each of its pools, and
// verifies it. The files are then durable and have their new headers; their
// pointers are yet to be relocated.
func (r *Reader) Receive(ctx context.Context, targets []Target, policy Policy) error {
	var all []*arrival
	for i, t := range targets {
		a := &arrival{Pool: r.Pools[i], Target: t, file: media.OS{File: t.Data, Label: fmt.Sprintf("the copy of the pool %.300q", r.Pools[i].Name)}}
		all = append(all, a)
	}
	var written uint64
	err := r.eachBlocks(func(pool int, off int64, b []byte) error {
		// A block comes at most twice, and may be mostly padding.
		if written += uint64(len(b)); policy.MaxBytes > 0 && written/2 > policy.MaxBytes+uint64(len(all))*blockBytes {
			return policy.tooLarge()
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		defer all[pool].file.StartSync(off, int64(len(b)))
		return all[pool].file.Write(b, off)
	})
	if err != nil {
		return err
	}
	return inspect(all, func() error {
		if err := reserve(all, policy); err != nil {
			return err
		}
		if err := verify(ctx, all, policy); err != nil {
			return err
		}
		for _, a := range all {
			was := relocate.Identity{UUID: a.image.Header().UUID, Address: uint64(a.image.Base)}
			if err := relocate.Headers(a.file, a.Size, was, a.Identity); err != nil {
				return err
			}
			if err := a.file.Sync(); err != nil {
				return err
			}
		}
		return nil
	})
}

func (p Policy) tooLarge() error {
	return errs.Limit.Errorf("the export's pools take more than the %d bytes allowed", p.MaxBytes)
}

// within says where in the export err is.
func (a *arrival) within(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the export's pool %.300q: %w", a.Name, err)
}

// inspect calls use once each of rest has an image with sound tables.
func inspect(rest []*arrival, use func() error) error {
	if len(rest) == 0 {
		return use()
	}
	a := rest[0]
	if err := a.file.Resize(int64(a.Size)); err != nil { // the export leaves out zeros
		return err
	}
	return puddle.Inspect(a.Data, a.place(), func(image *puddle.Image, length uintptr) error {
		if err := image.VerifyTables(length); err != nil {
			return a.within(err)
		}
		if h := image.Header(); h.Pool != h.UUID { // relocate.Headers would leave it
			return a.within(errs.Damaged.Errorf("its header has two identities"))
		}
		a.image = image
		return inspect(rest[1:], use)
	})
}

// reserve backs the puddles with blocks. A small export may claim many, so it
// looks for room first, and does not fill the disk to find out.
func reserve(all []*arrival, policy Policy) error {
	var need, have uint64
	var fs unix.Statfs_t
	for _, a := range all {
		for _, size := range a.image.Extents() {
			need += uint64(size)
		}
		_ = unix.Fstatfs(int(a.Data.Fd()), &fs) // then Reserve finds out
		have += media.Allocated(a.Data.Stat())
	}
	if policy.MaxBytes > 0 && need > policy.MaxBytes {
		return policy.tooLarge()
	}
	if free := fs.Bavail * uint64(fs.Bsize); fs.Blocks > 0 && need > have+free {
		return errs.Full.Errorf("the export's pools need %d more bytes, and the daemon's file system has %d free; make room there", need-have, free)
	}
	for _, a := range all {
		var end int64
		for off, size := range a.image.Extents() {
			if err := a.file.Reserve(int64(off), int64(size)); err != nil {
				return err
			}
			end = int64(off + size)
		}
		if err := a.file.Resize(end); err != nil {
			return err
		}
	}
	return nil
}
