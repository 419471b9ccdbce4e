// Package mirror carries calls over a wire, between two copies of one heap.
//
//	copy   one end's own memory at the heap's address
//	frame  a header, and pieces
//	piece  some bytes of the heap: their offset, their size, and themselves
//	mark   an empty last piece, whose offset is 1 if the call is withdrawn, or else 0
//
// Each of the heap's three Parts has one end that allocates in it. So its table is in
// one copy alone, and no piece may touch that.
//
// The format's version is the wire's.
package mirror

import (
	"bufio"
	"encoding/binary"
	"io"
	"runtime/debug"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/window"
)

// Kind is a frame's purpose.
type Kind uint8

// The kinds.
const (
	Call    Kind = iota + 1 // a request for a slot, with what its argument reaches
	Answer                  // a reply, with its memory and what the handler changed
	Cancel                  // of a slot's call; Words[0] is 1 if its deadline has passed
	Free                    // Words[0] is a span of the part for replies
	Trusted                 // Words[0] is the hash of a Trusted method, or 0 after the last
	Bye                     // no frame follows
	Page                    // the client asks for paging, with a token in two words; the server's Words[0] is 1 if it has begun
	Leaving                 // the server takes no new calls
	kinds
)

// Frame is a header. On the wire it is the kind, three zeros, the slot and the
// number of pieces in 4 bytes each, 4 zeros, and the words; all little-endian.
type Frame struct {
	Kind  Kind
	Slot  uint32
	Words [7]uint64
	// Withdrawn is set by Receive if the caller gave up before the pieces had left,
	// and so may have changed them.
	Withdrawn bool
	// Unwatched is set by Receive if the pieces were too large for their snapshot.
	Unwatched bool
}

const (
	headerBytes = 72
	pieceBytes  = 16 // before its contents

	// maxPieces bounds those of a frame, besides its mark.
	maxPieces = 1 << 24
	// commitBytes is the size from which backing a piece at once beats page faults.
	commitBytes = 64 << 10
)

// CallFrame carries r, whose deadline must be relative: hosts' clocks differ.
func CallFrame(slot int, r *queue.Request) Frame {
	return Frame{Kind: Call, Slot: uint32(slot), Words: [7]uint64{r.Method, r.Types, uint64(r.Arg), uint64(r.Room.Base), uint64(r.Room.Size), uint64(r.DeadlineNanos), uint64(r.Seal)}}
}

// AnswerFrame carries r.
func AnswerFrame(slot int, r *queue.Reply) Frame {
	return Frame{Kind: Answer, Slot: uint32(slot), Words: [7]uint64{uint64(r.Value), uint64(r.TextBytes), uint64(r.UsedBytes), uint64(r.Spans), uint64(r.Code), uint64(r.Kind), uint64(r.Metadata)}}
}

// Request undoes CallFrame.
func (f *Frame) Request() queue.Request {
	w := &f.Words
	return queue.Request{
		Method: w[0], Types: w[1], Arg: uintptr(w[2]), Room: mem.Range{Base: uintptr(w[3]), Size: uintptr(w[4])},
		DeadlineNanos: int64(w[5]), Seal: ledger.Claim(w[6]),
	}
}

// Reply undoes AnswerFrame.
func (f *Frame) Reply() queue.Reply {
	w := &f.Words
	return queue.Reply{Value: uintptr(w[0]), TextBytes: uintptr(w[1]), UsedBytes: uintptr(w[2]), Spans: uintptr(w[3]), Code: uint32(w[4]), Kind: errs.Kind(w[5]), Metadata: uintptr(w[6])}
}

func frameBytes(pieces []mem.Range) (n uintptr) {
	for _, p := range pieces {
		n += pieceBytes + p.Size
	}
	return headerBytes + n
}

// write leaves its error in w. It adds a mark unless withdrawn is nil.
func write(w *bufio.Writer, heap mem.Range, f *Frame, pieces []mem.Range, withdrawn func(slot uint32) bool) {
	le, count := binary.LittleEndian, uint64(len(pieces))
	if withdrawn != nil {
		count++
	}
	b := le.AppendUint64(le.AppendUint32(le.AppendUint32(w.AvailableBuffer(), uint32(f.Kind)), f.Slot), count)
	for _, word := range f.Words {
		b = le.AppendUint64(b, word)
	}
	_, _ = w.Write(b)
	for _, p := range pieces {
		_, _ = w.Write(le.AppendUint64(le.AppendUint64(w.AvailableBuffer(), uint64(p.Base-heap.Base)), uint64(p.Size)))
		_, _ = w.Write(mem.Bytes(p.Base, p.Size))
	}
	if withdrawn != nil {
		var mark [pieceBytes]byte
		if withdrawn(f.Slot) {
			mark[0] = 1
		}
		_, _ = w.Write(append(w.AvailableBuffer(), mark[:]...))
	}
}

// reader reads frames into a copy.
type reader struct {
	*bufio.Reader
	heap    mem.Range
	backed  mem.Range                     // the latest large piece, which a reused buffer sends again
	data    [3]mem.Range                  // of each part
	objects func() error                  // or nil
	watch   func(*Frame) (budget uintptr) // or nil
	seen    Snapshot                      // of the latest frame
}

func newReader(r io.Reader, heap mem.Range) *reader {
	p := Divide(heap)
	return &reader{Reader: bufio.NewReaderSize(r, bufferBytes), heap: heap, data: [3]mem.Range{data(p.Buffers), data(p.Replies), p.Paged()}}
}

func (r *reader) admits(p mem.Range) bool {
	return r.data[0].Holds(p.Base, p.Size) || r.data[1].Holds(p.Base, p.Size) || r.data[2].Holds(p.Base, p.Size)
}

func (r *reader) take(n int) ([]byte, error) {
	b, err := r.Peek(n)
	if err == nil {
		_, err = r.Discard(n)
	}
	return b, err
}

// hasAnswer reports whether the buffer holds the whole of an answer.
func (r *reader) hasAnswer() bool {
	le := binary.LittleEndian
	b, _ := r.Peek(r.Buffered()) // they are there
	if len(b) < headerBytes || Kind(b[0]) != Answer {
		return false
	}
	count := le.Uint64(b[8:])
	for b = b[headerBytes:]; count > 0 && len(b) >= pieceBytes && le.Uint64(b[8:]) <= uint64(len(b)-pieceBytes); count-- {
		b = b[pieceBytes+le.Uint64(b[8:]):]
	}
	return count == 0
}

// read stores the next frame's pieces as they come. What it allocates is in
// proportion to the bytes that have.
func (r *reader) read(f *Frame) (err error) {
	le := binary.LittleEndian
	b, err := r.take(headerBytes)
	if err != nil {
		return err
	}
	kind, count := le.Uint32(b), le.Uint64(b[8:])
	f.Kind, f.Slot, f.Withdrawn, f.Unwatched = Kind(kind), le.Uint32(b[4:]), false, false
	for i := range f.Words {
		f.Words[i] = le.Uint64(b[16+8*i:])
	}
	if kind == 0 || kind >= uint32(kinds) || count > maxPieces+1 || count > 0 && f.Kind != Call && f.Kind != Answer {
		return errs.Protocol.Errorf("a frame of kind %d with %d pieces", kind, count)
	}
	if count == 0 {
		return nil
	}
	return r.readPieces(f, count)
}

func (r *reader) readPieces(f *Frame, count uint64) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = errs.Protocol.Errorf("a piece is for sealed pages, or memory is full: %v", fault)
		}
	}()
	var total, budget uintptr
	if r.watch != nil {
		budget = r.watch(f)
	}
	for i := range count {
		b, err := r.take(pieceBytes)
		if err != nil {
			return err
		}
		p := mem.Range{Base: r.heap.Base + uintptr(binary.LittleEndian.Uint64(b)), Size: uintptr(binary.LittleEndian.Uint64(b[8:]))}
		if offset := p.Base - r.heap.Base; i == count-1 && p.Size == 0 && offset <= 1 {
			f.Withdrawn = offset == 1
			break
		}
		if total += p.Size; !r.admits(p) || total > 2*r.heap.Size {
			return errs.Protocol.Errorf("the piece %v is not in the heap %v, or one too many", p, r.heap)
		}
		if r.objects != nil && p.Base >= r.data[2].Base {
			if err := r.objects(); err != nil {
				return err
			}
		}
		f.Unwatched = budget > 0 && total > budget
		if err := r.fill(p, total <= budget); err != nil {
			return err
		}
	}
	return nil
}

// fill backs a large piece a step ahead of its bytes, and copies a watched one while they are in the cache.
func (r *reader) fill(p mem.Range, watched bool) error {
	const stepBytes = 256 << 10
	if p.Size >= commitBytes && !r.backed.Holds(p.Base, p.Size) {
		defer func() { r.backed = p }()
	}
	for at := p.Base; at < p.End(); at += stepBytes {
		size := min(p.End()-at, stepBytes)
		if from := at &^ (mem.PageBytes - 1); size >= commitBytes && !r.backed.Holds(at, size) {
			if err := window.Commit(mem.Range{Base: from, Size: at + size - from}); err != nil {
				return err
			}
		}
		if _, err := io.ReadFull(r, mem.Bytes(at, size)); err != nil {
			return err
		} else if watched {
			r.seen.add(mem.Range{Base: at, Size: size})
		}
	}
	return nil
}
