package main

import (
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"example.com/corpus/lib"
	"example.com/old"
	pmfams "example.com/rpcool/pm/fams"
)

type flag bool

// Each field has a line to itself, so that one's mark cannot stand for another's.
type record struct {
	x    int
	_    [64]byte
	y    int
	_    [64]byte
	ok   flag
	_    [64]byte
	u    uint8
	_    [64]byte
	n    atomic.Int64
	_    [64]byte
	w    uint64
	_    [64]byte
	mu   sync.Mutex
	_    [64]byte
	link pmfams.Ptr[record]
	a    [64]int
	grid [2][16]int
	inner
}

type inner struct{ deep int }

type holder struct {
	*record
	b []byte
}

func pair() (int, int) { return 3, 4 }

func fill[S ~[]E, E any](s S, v E) {
	for i := range s {
		s[i] = v
	}
}

func first[S ~[]int | ~*[64]int](s S) { s[0] = line() }

func set[P ~*T, T any](p P, v T) { *p = v }

func named(p *record) (q *int, n int) {
	q = &p.x
	defer func() { *q += n }()
	return q, 7
}

type cursor []byte

func (c *cursor) moveTo(b []byte) { *c = b }

var stores = []form{
	{"pointers", func(p *record, b []byte) {
		p.x, (*p).y = 1, 2
		q := &p.u
		*q = 3
		(p.deep) = 4
		p.grid[1][9] = 5
		a := &p.a
		a[40] = 6
		*(*uint64)(unsafe.Add(unsafe.Pointer(&b[0]), 128)) = 7
	}},
	{"whole values", func(p *record, b []byte) {
		p.inner = inner{1}
		*(*[200]byte)(b) = [200]byte{199: 1}
	}},
	{"operators", func(p *record, b []byte) {
		n := 3
		p.x++
		p.y--
		p.w |= 1 << n
		p.u = 1 << commit()
		b[commit()*100] += byte(commit())
		p.ok = n > 1 && commit() == 1
	}},
	{"swaps", func(p *record, b []byte) {
		b[0], b[100] = 1, 2
		commit()
		b[0], b[100] = b[100], b[0]
		i := 200
		i, b[i] = 300, 3
		b, b[400] = nil, 4
		p.x, p.y = pair()
		p, p.u = nil, 5
	}},
	{"its own index", func(p *record, b []byte) {
		b[b[0]] = 200
		p.a[p.a[0]] += 1000
		i := 0
		to := []*int{&i}
		*to[i] = 5
	}},
	{"order", func(p *record, b []byte) {
		i, h := 0, holder{b: b}
		next := func() byte { i += 100; h.b = h.b[64:]; commit(); return byte(i) }
		b[i] = next()
		h.b[i] = next()
		b[next()], b[i] = next(), byte(i)
		h.b[len(h.b)-200] = next()
		b[i] += next()
	}},
	{"lines", func(p *record, b []byte) {
		b[line()],
			p.x = 1,
			line()+ // a comment
				line()
		line()
		b[line()] =
			b[len(b)]
	}},
	{"nil", func(p *record, b []byte) {
		p = nil
		p.x = line()
	}},
	{"comma ok", func(p *record, b []byte) {
		c := make(chan int, 1)
		c <- 5
		p.x, p.ok = <-c
		commit()
		p.y, p.ok = any("").(int)
		commit()
		p.deep, p.ok = map[int]int{1: 2}[1]
		commit()
		p.a[0], p.ok = (any(6).(int))
	}},
	{"embedded", func(p *record, b []byte) {
		h := holder{record: p}
		h.x = 1
		h.record, h.deep = nil, 2
		l := lib.Wrap(&p.a)
		l.Cells[20] = commit()
		l.Cells[40]++
	}},
	{"headers", func(p *record, b []byte) {
		if p.x = 1; commit() == 0 {
		} else if p.y++; commit() == 1 {
			show(p.y)
		}
		switch p.u = 2; commit() {
		case 1:
			p.w = 1
			fallthrough
		default:
		}
		switch p.deep = 1; v := any(commit()).(type) {
		case int:
			b[0] = byte(v)
		}
		for p.x = 0; p.x < 3*commit(); p.x++ {
			if p.x == 1 {
				continue
			}
			show(p.x)
		}
		var later []func() int
		for i := 0; i < 3; i, b[i*64] = i+1, 9 {
			later = append(later, func() int { return i })
		}
		show(later[0](), later[2]())
		if p.ok = recover() == nil; p.ok {
			line()
		}
	}},
	{"labels", func(p *record, b []byte) {
		goto again
	again:
		for p.x = 0; ; p.x++ {
			switch commit(); {
			case p.x == 0:
				continue again
			case p.y == 0:
				p.y++
				goto again
			}
			break again
		}
		goto end
		copy(b, "skipped")
	end:
		p.u++
	out:
		switch p.w++; {
		default:
			break out
		}
	}},
	{"range", func(p *record, b []byte) {
		for p.x, p.y = range []int{7, 8} {
			commit()
		}
		for p.u = range 3 {
			commit()
		}
		i := 0
		for i, b[i*64] = range []byte{1, 2, 3} {
			i := commit()
			_ = i
		}
		for p.deep = range slices.Values([]int{4, 5}) {
			commit()
		}
		for _, p.a[commit()] = range map[int]int{1: 9} {
		}
	}},
	{"select", func(p *record, b []byte) {
		c := make(chan int, 1)
		for range 2 {
			c <- p.x + 1
			select {
			case p.x, p.ok = <-c:
				commit()
			case p.a[line()%64] = <-chan int(nil):
			}
		}
	}},
	{"generics", func(p *record, b []byte) {
		fill(b[:200], 1)
		fill([]string{""}, "no file")
		first(&p.a)
		first(p.grid[1][:])
		set(&p.x, 3)
	}},
	{"shadows", func(p *record, b []byte) {
		type uintptr string
		fams, true, len, any := 1, 2, 3, uintptr("")
		copy := func(b []byte, v int) { b[0] = byte(v) }
		copy(b, fams+true+len)
		for p.x = 0; p.x < 2; p.x++ {
			show(any)
		}
	}},
	{"named results", func(p *record, b []byte) { named(p) }},
	{"locals that change", func(p *record, b []byte) {
		s, t, u := make([]byte, 1), make([]byte, 1), make(cursor, 1)
		var v []byte
		func() { s = b }()
		*(&t) = b[100:]
		u.moveTo(b[200:])
		for _, v = range [][]byte{b[300:]} {
		}
		w := s[400:]
		s[0], t[0], u[0], v[0], w[0] = 1, 2, 3, 4, 5
	}},
	{"an old module", func(p *record, b []byte) { show(old.Store(b)) }},
}
