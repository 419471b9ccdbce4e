package txn

import (
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/puddle"
)

// bytesWritten is about how many bytes the transaction has changed, but for its small objects.
func (l *lane) bytesWritten() uintptr { return l.bulk + uintptr(l.undo.At) }

// findChunks returns the first of n free chunks in a row, or 0. It prefers the
// tier that the run belongs in. It needs the commit lock, as findRoom does.
func (p *Pool) findChunks(n uintptr) uintptr {
	if p.Tiers != nil {
		if chunk := p.freeChunks(n, p.suits); chunk != 0 {
			return chunk
		}
	}
	return p.freeChunks(n, func(uintptr) bool { return true })
}

func (p *Pool) suits(chunk uintptr) bool { return p.Tiers.IsSlow(chunk) == p.streaming }

func (p *Pool) freeChunks(n uintptr, suits func(chunk uintptr) bool) uintptr {
	var free uintptr
	for chunk := puddle.FirstChunk(p.Size); chunk < p.Size/puddle.ChunkBytes; chunk++ {
		if free++; *p.Chunk(chunk) != 0 || !suits(chunk) {
			free = 0
		} else if free == n {
			return chunk + 1 - n
		}
	}
	return 0
}

// findRoom is findPages that passes over the wrong tier, as long as the right one has a free chunk.
func (p *Pool) findRoom(n uintptr) uintptr {
	off := p.findPages(n, nil)
	if p.Tiers == nil || off == 0 || p.suits(off/puddle.ChunkBytes) {
		return off
	}
	if better := p.findPages(n, p.suits); better != 0 || p.freeChunks(1, p.suits) != 0 {
		return better
	}
	return off
}

// flushRange starts to make stores durable; settleSlow and a fence finish that.
func (l *lane) flushRange(off, size uintptr) {
	l.Cache.Flush(l.Base+off, size)
	if l.Tiers != nil && l.Tiers.AnySlow(off, size) {
		l.slowDirty = true
	}
}

// settleSlow syncs what flushRange found in the slow tier, which is a disk's file. A
// failure there leaves another lane's undo log to the daemon, so nothing may commit after it.
func (l *lane) settleSlow() error {
	switch {
	case l.slowDirty:
		l.slowDirty = false
		return l.sync(l.Tiers.Slow)
	case l.Tiers != nil && l.Gate.Failed.Load() == gate.StorageFailed:
		return l.failed()
	}
	return nil
}
