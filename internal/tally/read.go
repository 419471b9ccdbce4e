package tally

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
)

// Method is the sum of an entry's rows.
type Method struct {
	Name             string // valid UTF-8; empty for Sheet.Other
	Calls            uint64
	Errors           [Codes]uint64 // by code, from 1
	Sealed, Unsealed uint64
	Latency          Histogram
	Seconds          float64 // the sum of Latency's times
}

// Histogram estimates how many calls fell in each bucket.
type Histogram [Buckets]uint64

// Quantile interpolates within a bucket, as Prometheus does. It returns 0 if h is empty.
func (h *Histogram) Quantile(q float64) time.Duration {
	var rank float64
	for _, n := range h {
		rank += q * float64(n)
	}
	var low time.Duration
	for i, n := range h[:Buckets-1] {
		if rank <= float64(n) {
			return low + time.Duration(float64(Bound(i)-low)*rank/max(float64(n), 1))
		}
		rank, low = rank-float64(n), Bound(i)
	}
	return low
}

// Check returns an error unless f is fit to keep and to Read: in memory, and of a
// sheet's size for good. It asks for seals first, because a stat can wait for
// whoever serves the file.
func Check(f *os.File) error {
	const fixed = unix.F_SEAL_SHRINK | unix.F_SEAL_GROW
	if seals, err := unix.FcntlInt(f.Fd(), unix.F_GET_SEALS, 0); err != nil || seals&fixed != fixed {
		return errs.Protocol.Errorf("the counters are not a sealed file in memory")
	}
	if info, err := f.Stat(); err != nil || info.Size() > int64(fileBytes(MaxPollers)) {
		return errs.Protocol.Errorf("the counters' file is too large")
	}
	return nil
}

// Read returns the methods of a file that passed Check, sorted, and each name once.
// It takes the entries that it reads from room, whatever comes of them, and refuses more
// than that. It reads no more than the file's owner pays for in memory.
func Read(f *os.File, room *int) ([]Method, error) {
	var h header
	if err := readAt(f, &h, 1, 0); err != nil {
		return nil, err
	}
	info, err := f.Stat() // after the header, whose entries had their memory first
	if err != nil {
		return nil, err
	}
	pollers, entries := int(h.pollers), int(h.entries.Load())
	size := entryBytes(pollers)
	if pollers > MaxPollers || entries > MaxMethods+1 || uint64(entries*size) > media.Allocated(info, nil) {
		return nil, errs.Protocol.Errorf("the counters claim %d methods and %d pollers", entries, pollers)
	}
	if entries > *room {
		return nil, errs.Limit.Errorf("%d methods, where there is room for %d", entries, *room)
	}
	*room -= entries
	methods, places, blocks := make([]Method, 0, entries), map[string]int{}, make([]Row, pollers+2)
	for i := range entries {
		if err := readAt(f, &blocks[0], len(blocks), blockBytes+i*size); err != nil {
			return nil, err
		}
		label := (*name)(unsafe.Pointer(&blocks[0]))
		text := strings.ToValidUTF8(string(label.text[:label.bytes]), "\uFFFD")
		if _, seen := places[text]; !seen {
			places[text], methods = len(methods), append(methods, Method{Name: text})
		}
		methods[places[text]].add(blocks[1:])
	}
	slices.SortFunc(methods, func(a, b Method) int { return cmp.Compare(a.Name, b.Name) })
	return methods, nil
}

// readAt fills n blocks from first. The kernel's copy tears no aligned word.
func readAt[T header | Row](f *os.File, first *T, n, at int) error {
	_, err := f.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(first)), n*blockBytes), int64(at))
	return err
}

func (m *Method) add(rows Rows) {
	for i := range rows {
		r := &rows[i]
		m.Calls, m.Sealed, m.Unsealed = m.Calls+r.calls, m.Sealed+r.sealed, m.Unsealed+r.unsealed
		m.Seconds += float64(r.nanos)/1e9 + float64(r.millis)/1e3
		for code, n := range r.errors {
			m.Errors[code] += n
		}
		for b, n := range r.buckets {
			m.Latency[b] += n
		}
	}
}
