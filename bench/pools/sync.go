package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/ycsb"
	"example.com/rpcool/pm/fams"
)

const (
	smallFileBytes = 16 << 20
	changesPerSync = 4
	// places is how many words a row changes, spread over the file.
	places = 256
)

// newFile makes a failure-atomic file that lasts as long as the suite.
func (b *bench) newFile(path string, size int, opts ...fams.Option) (*fams.File, error) {
	f, err := fams.Open(path, size, opts...)
	if err == nil {
		b.undo.Later(func() error { return errors.Join(f.Close(), os.Remove(path)) })
	}
	return f, err
}

// place returns the offset of the i'th change to a file.
func place(i, size int) int { return int(ycsb.Scatter(uint64(i%places))%uint64(size)) &^ 7 }

// syncs returns the turn of a contender that adds 1 to some words of b, and then has them synced.
func syncs(name string, b []byte, changes int, sync func(offsets []int, values []uint64) error) contender {
	next := 0
	return contender{name, func(n int) (t turn, err error) {
		offsets, values := make([]int, changes), make([]uint64, changes)
		began := time.Now()
		for ; n > 0 && err == nil; n-- {
			for i := range offsets {
				offsets[i], next = place(next, len(b)), next+1
				values[i] = binary.LittleEndian.Uint64(b[offsets[i]:]) + 1
				t.sum = fold(t.sum, values[i])
			}
			err = sync(offsets, values)
		}
		t.elapsed = time.Since(began)
		return t, err
	}}
}

func fileSyncs(name string, f *fams.File, changes int) contender {
	b, marks := f.Bytes(), f.Tracking() == fams.Marks
	return syncs(name, b, changes, func(offsets []int, values []uint64) error {
		for i, off := range offsets {
			if binary.LittleEndian.PutUint64(b[off:], values[i]); marks {
				fams.MarkSlice(b[off : off+8])
			}
		}
		return f.Sync()
	})
}

// mapFile maps a new file whose blocks are written, a page at a time so that it is cached in pages.
func (b *bench) mapFile(name string, size int) (_ []byte, err error) {
	f, err := os.Create(filepath.Join(b.disk.dir, name))
	if err != nil {
		return nil, err
	}
	for page, off := make([]byte, pageBytes), 0; off < size && err == nil; off += pageBytes {
		_, err = f.Write(page)
	}
	mapped, mapErr := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err := errors.Join(err, mapErr, f.Sync(), f.Close()); err != nil {
		return nil, err
	}
	b.undo.Later(func() error { return errors.Join(unix.Munmap(mapped), os.Remove(f.Name())) })
	return mapped, nil
}

// walSyncs is a write-ahead log and its data, both mapped. If lazy, the data is
// synced only when the log is full, as ours is.
func (b *bench) walSyncs(name string, lazy bool) (contender, error) {
	const logBytes, recordBytes = 1 << 20, 128
	data, dataErr := b.mapFile(name+".data", smallFileBytes)
	log, logErr := b.mapFile(name+".log", logBytes)
	table, sequence := crc32.MakeTable(crc32.Castagnoli), 0
	return syncs(name, data, changesPerSync, func(offsets []int, values []uint64) error {
		at := sequence * recordBytes % logBytes
		sequence++
		record := binary.LittleEndian.AppendUint64(log[at:at], uint64(sequence))
		for i, off := range offsets {
			record = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(record, uint64(off)), values[i])
		}
		binary.LittleEndian.PutUint32(log[at+len(record):], crc32.Checksum(record, table))
		if err := unix.Msync(log[at&^(pageBytes-1):][:pageBytes], unix.MS_SYNC); err != nil {
			return err
		}
		for i, off := range offsets {
			binary.LittleEndian.PutUint64(data[off:], values[i])
		}
		if lazy && at+recordBytes < logBytes {
			return nil
		}
		return unix.Msync(data, unix.MS_SYNC)
	}), errors.Join(dataErr, logErr)
}

func (b *bench) syncOnDisk(ctx context.Context) error {
	wal, walErr := b.walSyncs("a log with msync", false)
	lazy, lazyErr := b.walSyncs("a log with msync, its data synced late", true)
	if err := errors.Join(walErr, lazyErr); err != nil {
		return err
	}
	contenders := []contender{wal, lazy}
	for _, tracking := range []fams.Tracking{fams.WriteProtect, fams.CopiedPages, fams.Marks} {
		f, err := b.newFile(filepath.Join(b.disk.dir, tracking.String()), smallFileBytes, fams.WithTracking(tracking))
		if errors.Is(err, fams.ErrUnsupported) {
			b.report.skip([]string{fmt.Sprint("sync/disk by ", tracking)}, err)
			continue
		} else if err != nil {
			return err
		}
		contenders = append(contenders, fileSyncs(fmt.Sprint("fams, ", tracking), f, changesPerSync))
	}
	results, err := b.race(ctx, race{row: "sync/disk", ops: max(b.keys/2000, 2), contenders: contenders})
	if err != nil {
		return err
	}
	for _, r := range results[2:] {
		b.report.contest(figure.AtLeast(1.5), r, results[0])
		b.report.contest(figure.Target{}, r, results[1])
	}
	return nil
}

// scaleSuite compares a Sync in files of two sizes.
func scaleSuite(row string, disk bool) suite {
	return suite{rows: []string{row}, disk: disk, run: func(b *bench, ctx context.Context) error {
		dir, durability, ops := b.tmpfs.dir, fams.ForcedCacheFlush, b.keys/20
		if disk {
			dir, durability, ops = b.disk.dir, fams.DiskSync, max(b.keys/2000, 2)
		}
		var contenders []contender
		for i, size := range []int{max(4096*b.keys/1_000_000, 32) << 20, smallFileBytes} {
			f, err := b.newFile(filepath.Join(dir, fmt.Sprint("scale", i)), size, fams.WithTracking(fams.Marks), fams.WithDurability(durability))
			if err != nil {
				return err
			}
			contenders = append(contenders, fileSyncs(fmt.Sprint(size>>20, " MiB"), f, 1))
		}
		results, err := b.race(ctx, race{row: row, ops: ops, contenders: contenders})
		if err == nil {
			b.report.timeRatio(figure.AtMost(1.5), results[0], results[1])
		}
		return err
	}}
}

// syncBytes counts the lines of a new file that differ after one byte was changed and synced.
func (b *bench) syncBytes(context.Context) error {
	path := filepath.Join(b.tmpfs.dir, "bytes")
	f, err := b.newFile(path, 1<<20, fams.WithDurability(fams.ForcedCacheFlush))
	if err != nil {
		return err
	}
	before, beforeErr := os.ReadFile(path)
	f.Bytes()[12345]++
	syncErr := f.Sync()
	after, afterErr := os.ReadFile(path)
	if err := errors.Join(beforeErr, syncErr, afterErr); err != nil {
		return err
	}
	written := 0
	for line := range slices.Chunk(after, 64) {
		if !bytes.Equal(line, before[:64]) {
			written += 64
		}
		before = before[64:]
	}
	b.report.judge(figure.AtMost(512), "sync/bytes: written for one changed byte", "B", float64(written))
	return nil
}
