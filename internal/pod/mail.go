package pod

import (
	"context"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"sync"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pause"
)

const (
	lettersPerSeat = 32
	// MaxLetterBytes bounds a request, and an answer.
	MaxLetterBytes = 1008

	answerLook = 500 * time.Microsecond
)

// letter is its sender's, but for the answer.
type letter struct{ request, answer page }

// page is sound if its sum covers its serial and its text. So a reader that meets
// a writer, or a writer that comes late, misleads nobody.
type page struct {
	serial mem.Shared64 // 0 for none; its low byte is the seat that the request is to
	sum    uint32
	length uint32
	text   [MaxLetterBytes]byte
}

func checksum(serial uint64, text []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(binary.LittleEndian.AppendUint64(nil, serial)), crc32.IEEETable, text)
}

func (p *page) write(serial uint64, text []byte) {
	p.sum, p.length = checksum(serial, text), uint32(copy(p.text[:], text))
	p.serial.Store(serial)
}

func (p *page) read(serial uint64) (text []byte, ok bool) {
	if p.serial.Load() != serial {
		return nil, false
	}
	text = append(text, p.text[:min(p.length, MaxLetterBytes)]...)
	return text, checksum(serial, text) == p.sum
}

// Post is a daemon's end of the letters.
type Post struct {
	header *Header
	seat   int
	free   chan *letter

	// These belong to the goroutine that calls Collect.
	mail  uint64
	taken [Seats][lettersPerSeat]uint64

	answering sync.Mutex
}

// NewPost withdraws what the seat's earlier daemon asked.
func NewPost(h *Header, seat int) *Post {
	p := &Post{header: h, seat: seat, free: make(chan *letter, lettersPerSeat), mail: h.Seats[seat].mail.Load() - 1}
	h.Withdraw(seat)
	for i := range h.letters[seat] {
		p.free <- &h.letters[seat][i]
	}
	return p
}

// Withdraw takes back a seat's requests.
func (h *Header) Withdraw(seat int) {
	for i := range h.letters[seat] {
		h.letters[seat][i].request.serial.Store(0)
	}
}

// Ask returns another seat's answer. It is safe for many goroutines.
func (p *Post) Ask(ctx context.Context, seat int, request []byte) ([]byte, error) {
	if len(request) > MaxLetterBytes {
		return nil, errs.Limit.Errorf("a request of %d bytes to another host; the limit is %d", len(request), MaxLetterBytes)
	}
	var l *letter
	select {
	case l = <-p.free:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	defer func() {
		l.request.serial.Store(0)
		p.free <- l
	}()
	serial := (rand.Uint64()|1)<<8 | uint64(seat)
	l.request.write(serial, request)
	p.header.Seats[seat].mail.Add(1)
	for {
		if answer, ok := l.answer.read(serial); ok {
			return answer, nil
		}
		if pause.For(ctx, answerLook) != nil {
			return nil, ctx.Err()
		}
	}
}

// Request is a letter that has come.
type Request struct {
	From   int
	Text   []byte
	post   *Post
	letter *letter
	serial uint64
}

// Collect returns the requests that are new.
func (p *Post) Collect() (requests []Request) {
	mail := p.header.Seats[p.seat].mail.Load()
	if mail == p.mail {
		return nil
	}
	p.mail = mail
	for from := range p.header.letters {
		for i := range p.header.letters[from] {
			l := &p.header.letters[from][i]
			serial := l.request.serial.Load()
			if serial == 0 || int(serial&0xff) != p.seat || serial == p.taken[from][i] || l.answer.serial.Load() == serial {
				continue
			}
			if text, ok := l.request.read(serial); ok {
				p.taken[from][i], requests = serial, append(requests, Request{from, text, p, l, serial})
			}
		}
	}
	return requests
}

// Answer sends at most MaxLetterBytes, if the sender still waits.
func (r Request) Answer(text []byte) {
	r.post.answering.Lock()
	defer r.post.answering.Unlock()
	if r.letter.request.serial.Load() == r.serial {
		r.letter.answer.write(r.serial, text)
	}
}
