package paging

import (
	"encoding/binary"
	"io"
	"sync"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// run is some pages in a row, numbered from the region's start.
type run struct{ first, count uint32 }

func (r run) end() uint32 { return r.first + r.count }

func (r run) holds(page uint32) bool { return page-r.first < r.count }

func (r run) in(region mem.Range) mem.Range {
	return mem.Range{Base: region.Base + uintptr(r.first)*mem.PageBytes, Size: uintptr(r.count) * mem.PageBytes}
}

// notice is what a pager tells its program: a run that has become writable, as its first
// page and its count in 4 little-endian bytes each. An empty run answers a Settle.
type notice [8]byte

func (r run) notice() (n notice) {
	binary.LittleEndian.PutUint64(n[:], uint64(r.count)<<32|uint64(r.first))
	return n
}

func (n notice) run() run {
	return run{binary.LittleEndian.Uint32(n[:]), binary.LittleEndian.Uint32(n[4:])}
}

// maxRun bounds a message, and so read-ahead.
const maxRun = 128

type kind uint32

const (
	kindWant   kind = iota + 1 // the run; the page is the one that a thread waits for
	kindGive                   // a part of the wanted run that has its page; the client's has contents
	kindStore                  // the server's changes to a run that it owns, with contents
	kindSync                   // from the server, after stores
	kindSynced                 // they are in the client's copy
)

// message is on the wire its kind, its run and its page, in 4 little-endian bytes
// each, and then any contents.
type message struct {
	kind kind
	run
	page  uint32
	bytes *buffer // nil unless it has contents
}

const headerBytes = 16

// buffer has room for the header just before the contents, so that one write sends both.
type buffer [headerBytes + maxRun*mem.PageBytes]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

func (m *message) allocate() { m.bytes = buffers.Get().(*buffer) }

func (m *message) release() {
	if m.bytes != nil {
		buffers.Put(m.bytes)
	}
}

func (m *message) contents() []byte { return m.bytes[headerBytes:][:m.count*mem.PageBytes] }

func (m *message) write(w io.Writer) error {
	var b []byte
	if m.bytes != nil {
		b = m.bytes[:0]
	}
	for _, word := range [...]uint32{uint32(m.kind), m.first, m.count, m.page} {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	if m.bytes != nil {
		b = b[:headerBytes+len(m.contents())]
	}
	_, err := w.Write(b)
	return err
}

// readMessage returns one that the other end may send, within a region of that many pages.
func readMessage(r io.Reader, pages uint32, fromServer bool) (m message, err error) {
	var b [headerBytes]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return m, err
	}
	le := binary.LittleEndian
	m = message{kind: kind(le.Uint32(b[:])), run: run{le.Uint32(b[4:]), le.Uint32(b[8:])}, page: le.Uint32(b[12:])}
	sound := m.count <= maxRun && m.first < pages && m.count <= pages-m.first && m.holds(m.page)
	switch m.kind {
	case kindWant, kindGive:
	case kindStore:
		sound = sound && fromServer
	case kindSync, kindSynced:
		sound = m.run == run{} && fromServer == (m.kind == kindSync)
	default:
		sound = false
	}
	if !sound {
		return m, errs.Protocol.Errorf("a message of kind %d for %d pages from %d, of %d", m.kind, m.count, m.first, pages)
	}
	if m.kind == kindStore || m.kind == kindGive && !fromServer {
		m.allocate()
		_, err = io.ReadFull(r, m.contents())
	}
	return m, err
}
