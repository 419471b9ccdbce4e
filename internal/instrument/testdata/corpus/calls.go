package main

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"reflect"
	"runtime"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"example.com/corpus/lib"
)

var (
	scratch    = make([]byte, 4)
	initial, _ = strings.NewReader("abc").Read(scratch)
)

func text() io.Reader { return strings.NewReader(strings.Repeat("text", 100)) }

func read(r io.Reader, b []byte) (int, error) { return r.Read(b) }

func descending(p *record) []int {
	for i := range p.a {
		p.a[i] = -i
	}
	commit()
	return p.a[:]
}

// await returns once a go statement's goroutine has ended.
func await(goroutines int) {
	for runtime.NumGoroutine() > goroutines {
		time.Sleep(time.Millisecond)
	}
}

var calls = []form{
	{"builtins", func(p *record, b []byte) {
		show(copy(b, strings.Repeat("x", 200)), commit())
		clear(b[:200])
		copy(p.a[30:], []int{1, 2})
		s := append(b[300:300], 1, 2)
		s = append(s, strings.Repeat("y", 200)...)
		s = append(s[:1:1], 3)
		clear(map[int]int{})
	}},
	{"writers in packages of readers", func(p *record, b []byte) {
		show(errors.As(syscall.EIO, (*syscall.Errno)(unsafe.Pointer(&b[0]))), commit())
		show((*slog.Level)(unsafe.Pointer(&b[64])).UnmarshalText([]byte("WARN")), commit())
		(*slog.LevelVar)(unsafe.Pointer(&b[128])).Set(slog.LevelError)
		commit()
		show(slog.LevelWarn.AppendText(b[192:192]))
	}},
	{"binary", func(p *record, b []byte) {
		binary.LittleEndian.PutUint64(b[60:], 1<<63|1)
		var order binary.ByteOrder = binary.BigEndian
		order.PutUint32(b[190:], uint32(commit()))
		put := binary.LittleEndian.PutUint16
		put(b[300:], 5)
		binary.ByteOrder.PutUint16(order, b[400:], 6)
		must(binary.Read(text(), order, &p.w))
	}},
	{"readers", func(p *record, b []byte) {
		if n, err := io.ReadFull(text(), b[:200]); err == nil {
			show(n, commit())
		}
		show(read(text(), b[300:]))
		f, err := os.Open("text.txt")
		must(err)
		defer f.Close()
		f.Read(b[1000:])
		io.ReadFull(func() (io.Reader, []byte) { return text(), b[2000:2100] }())
	}},
	{"operand order", func(p *record, b []byte) {
		to := b
		binary.BigEndian.PutUint16(to, func() uint16 { to = b[100:]; return 1 }())
		to = to[:0]
		_ = append(to, func() byte { to = b[200:200]; return 1 }())
	}},
	{"atomics", func(p *record, b []byte) {
		show(atomic.AddUint64(&p.w, 1) + uint64(commit()))
		p.n.Store(int64(commit()))
		for commit(); p.n.CompareAndSwap(1, 2) && commit() == 1; p.n.Store(4) {
		}
		commit()
		add := p.n.Add
		commit()
		show(add(1), commit())
		(*atomic.Int64).Add(&p.n, 1)
		commit()
		var adder interface{ Add(int64) int64 } = &p.n
		adder.Add(1)
		commit()
		struct{ *atomic.Int64 }{&p.n}.Add(1)
		commit()
		(*struct{ atomic.Int64 })(reflect.ValueOf(&p.n).UnsafePointer()).Add(1)
	}},
	{"sorting", func(p *record, b []byte) {
		for _, do := range []func([]int){
			func(s []int) { sort.Ints(s) },
			func(s []int) { slices.Reverse[[]int](s) },
			func(s []int) { slices.SortFunc(s, cmp.Compare) },
			func(s []int) { sort.Sort(sort.IntSlice(s)) },
			func(s []int) { sort.IntSlice(s).Sort() },
			func(s []int) { sort.Slice(any(s), func(i, j int) bool { return s[i] < s[j] }) },
			func(s []int) { _ = slices.Insert(s[:8], 1, make([]int, 30)...) },
			func(s []int) { _ = slices.Delete(s, 1, 2) },
		} {
			quietly(do, reflect.ValueOf(descending(p)))
			show(p.a[1], commit())
		}
	}},
	{"a function value", func(p *record, b []byte) {
		do := sort.Ints
		do(descending(p))
	}},
	{"appenders", func(p *record, b []byte) {
		_ = strconv.AppendInt(b[:0], 12345, 10)
		sha256.New().Sum(b[100:100])
		_, err := binary.Append(b[200:201], binary.BigEndian, [20]int64{19: 1})
		must(err)
	}},
	{"interfaces", func(p *record, b []byte) {
		must(json.Unmarshal([]byte("5"), &p.x))
		places := []any{&p.y, &p.u}
		show(fmt.Sscan("6 7", places...))
	}},
	{"defer", func(p *record, b []byte) {
		p.mu.Lock()
		defer p.mu.Unlock()
		for i := range 3 {
			defer binary.BigEndian.PutUint16(b[i*100:], 1)
		}
		defer copy(b[400:], "deferred")
		defer commit()
		rescue := []func([]byte){func([]byte) { show(recover()) }}
		defer rescue[0](b)
		p, b = nil, nil
		panic("rescued")
	}},
	{"go", func(p *record, b []byte) {
		n, s, shift := runtime.NumGoroutine(), descending(p), 40
		go io.ReadFull(text(), b[:100])
		go slices.SortFunc(s, cmp.Compare)
		go p.n.Add(1 << shift)
		go copy(b[200:], "spawned")
		p, s, b, shift = nil, nil, nil, 0
		await(n)
	}},
	{"a user's package", func(p *record, b []byte) { lib.Wrap(&p.a).Set(9) }},
}

// Each of these must be reported. The first shows that a call which only reads marks nothing.
var unseen = []form{
	{"unseen beside readers", func(p *record, b []byte) {
		reflect.ValueOf(b).Index(100).SetUint(1)
		show(bytes.Count(b, []byte{1}), slices.Index(b, 1), binary.BigEndian.Uint16(b))
		io.Discard.Write(b)
		binary.BigEndian.PutUint64(b, 1)
		copy(b, "short")
		_ = append(b[:200], 1)
	}},
	{"unseen in a buffer", func(p *record, b []byte) { bytes.NewBuffer(b[:0]).WriteString("kept") }},
}

type counter struct{ n, m int }

func (c *counter) Add(b []byte) { c.n += len(b) }

//go:noinline
func local(s []int, p *counter, b []byte) {
	s[p.n], p.m = 1, len(s)
	binary.BigEndian.PutUint64(b, 1)
	copy(b, b[1:])
	_ = append(b[:0], make([]byte, len(s))...)
	var adder interface{ Add([]byte) } = new(counter)
	adder.Add(b)
	var n atomic.Int64
	slices.Sort(s)
	defer n.Add(1)
	defer clear(b)
}

func allocations() {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for range 1000 {
		var s [4]int
		var b [8]byte
		local(s[:], &counter{}, b[:])
	}
	runtime.ReadMemStats(&after)
	fmt.Println("allocations:", (after.Mallocs-before.Mallocs)/1000)
}
