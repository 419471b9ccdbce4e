package main

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"example.com/rpcool/bench/internal/ycsb"
	"example.com/rpcool/pm/fams"
)

// This is structures.go for a failure-atomic file: offsets for pointers, and marks for logging.

type fileEntry struct {
	Key, Value uint64
	Next       fams.Ptr[fileEntry]
}

type fileNode struct {
	N            int
	Keys, Values [maxKeys]uint64
	Children     [order]fams.Ptr[fileNode]
}

type fileRoot struct {
	Head, Tail fams.Ptr[fileEntry]
	Tree       fams.Ptr[fileNode]
	Buckets    fams.Slice[fams.Ptr[fileEntry]]
	Shift      uint64
}

// fileSide is a file that obeys the structures' verbs.
type fileSide struct {
	*fileRoot
	file       *fams.File
	heap       *fams.Heap
	lock       sync.RWMutex // as the peer has
	streamPath string
}

func (b *bench) newFileSide(path string, size int) (*fileSide, error) {
	f, err := b.newFile(path, size, fams.WithTracking(fams.Marks), fams.WithDurability(fams.ForcedCacheFlush))
	if err != nil {
		return nil, err
	}
	s := &fileSide{file: f, heap: f.Heap()}
	s.fileRoot, err = fams.Root[fileRoot](s.heap)
	return s, err
}

// write ends a change that the lock was taken for.
func (s *fileSide) write(err error) error {
	if err == nil {
		err = s.file.Sync()
	}
	s.lock.Unlock()
	return err
}

func (s *fileSide) do(verb string, n int) (t turn, err error) {
	var ops []ycsb.Op
	if verb == "btree" || verb == "hash" {
		ops, err = readStream(s.streamPath, n)
	}
	began := time.Now()
	switch verb {
	case "append":
		for i := uint64(0); i < uint64(n) && err == nil; i++ {
			s.lock.Lock()
			err = s.write(s.listAppend(i, i))
		}
	case "traverse":
		s.lock.RLock()
		for e := s.Head.Get(s.heap); e != nil; e = e.Next.Get(s.heap) {
			t.sum = fold(t.sum, e.Value)
		}
		s.lock.RUnlock()
	case "pop":
		for i := 0; i < n && err == nil; i++ {
			s.lock.Lock()
			err = s.write(s.listPop(&t.sum))
		}
	case "buckets":
		fams.Mark(s.fileRoot).Shift = uint64(64 - n)
		s.Buckets, err = fams.NewSlice[fams.Ptr[fileEntry]](s.heap, 1<<n)
		err = errors.Join(err, s.file.Sync())
	case "btree", "hash":
		for i, tree := 0, verb == "btree"; i < len(ops) && err == nil; i++ {
			err = s.play(tree, &ops[i], &t.sum)
		}
	default:
		err = fmt.Errorf("no verb %q", verb)
	}
	t.elapsed = time.Since(began)
	return t, err
}

func (s *fileSide) play(tree bool, o *ycsb.Op, sum *uint64) error {
	if o.Kind == ycsb.Read || o.Kind == ycsb.Scan {
		if s.lock.RLock(); o.Kind == ycsb.Scan {
			s.scan(s.Tree.Get(s.heap), o.Key, o.Value, sum)
		} else {
			*sum = fold(*sum, *s.find(tree, o.Key))
		}
		s.lock.RUnlock()
		return nil
	}
	switch s.lock.Lock(); {
	case o.Kind == ycsb.Insert && tree:
		return s.write(s.treeInsert(o.Key, o.Value))
	case o.Kind == ycsb.Insert:
		return s.write(s.hashInsert(o.Key, o.Value))
	}
	p, value := s.find(tree, o.Key), o.Value
	if o.Kind == ycsb.Modify {
		*sum, value = fold(*sum, *p), value+*p
	}
	*fams.Mark(p) = value
	return s.write(nil)
}

func (s *fileSide) listAppend(key, value uint64) error {
	p, err := fams.New[fileEntry](s.heap)
	if err != nil {
		return err
	}
	e := p.Get(s.heap)
	e.Key, e.Value = key, value
	if s.Tail.IsNil() {
		*fams.Mark(&s.Head) = p
	} else {
		*fams.Mark(&s.Tail.Get(s.heap).Next) = p
	}
	*fams.Mark(&s.Tail) = p
	return nil
}

func (s *fileSide) listPop(sum *uint64) error {
	p := s.Head
	e := p.Get(s.heap)
	*sum, *fams.Mark(&s.Head) = fold(*sum, e.Value), e.Next
	if s.Head.IsNil() {
		*fams.Mark(&s.Tail) = s.Head
	}
	return p.Free(s.heap)
}

func (s *fileSide) hashBucket(key uint64) *fams.Ptr[fileEntry] {
	return &s.Buckets.Get(s.heap)[key*0x9e3779b97f4a7c15>>s.Shift]
}

func (s *fileSide) hashInsert(key, value uint64) error {
	b := s.hashBucket(key)
	p, err := fams.New[fileEntry](s.heap)
	if err != nil {
		return err
	}
	*p.Get(s.heap) = fileEntry{key, value, *b}
	*fams.Mark(b) = p
	return nil
}

func (x *fileNode) rank(key uint64) (i int) {
	for i < x.N && x.Keys[i] < key {
		i++
	}
	return i
}

func (s *fileSide) find(tree bool, key uint64) *uint64 {
	h := s.heap
	if !tree {
		for e := s.hashBucket(key).Get(h); e != nil; e = e.Next.Get(h) {
			if e.Key == key {
				return &e.Value
			}
		}
		return nil
	}
	for x := s.Tree.Get(h); x != nil; {
		i := x.rank(key)
		if i < x.N && x.Keys[i] == key {
			return &x.Values[i]
		}
		x = x.Children[i].Get(h)
	}
	return nil
}

func (x *fileNode) place(i int, key, value uint64, right fams.Ptr[fileNode]) {
	fams.Mark(x)
	for j := x.N; j > i; j-- {
		x.Keys[j], x.Values[j] = x.Keys[j-1], x.Values[j-1]
		x.Children[j+1] = x.Children[j]
	}
	x.Keys[i], x.Values[i], x.Children[i+1] = key, value, right
	x.N++
}

func (s *fileSide) split(x *fileNode, i int) error {
	p, err := fams.New[fileNode](s.heap)
	if err != nil {
		return err
	}
	left, right := fams.Mark(x.Children[i].Get(s.heap)), p.Get(s.heap)
	copy(right.Keys[:], left.Keys[half:])
	copy(right.Values[:], left.Values[half:])
	copy(right.Children[:], left.Children[half:])
	clear(left.Children[half:])
	left.N, right.N = half-1, half-1
	x.place(i, left.Keys[half-1], left.Values[half-1], p)
	return nil
}

func (s *fileSide) treeInsert(key, value uint64) error {
	h := s.heap
	if s.Tree.IsNil() || s.Tree.Get(h).N == maxKeys {
		top, err := fams.New[fileNode](h)
		if err != nil {
			return err
		}
		top.Get(h).Children[0] = s.Tree
		*fams.Mark(&s.Tree) = top
	}
	x := s.Tree.Get(h)
	for !x.Children[0].IsNil() {
		i := x.rank(key)
		if x.Children[i].Get(h).N == maxKeys {
			if err := s.split(x, i); err != nil {
				return err
			}
			i = x.rank(key)
		}
		x = x.Children[i].Get(h)
	}
	x.place(x.rank(key), key, value, fams.Ptr[fileNode]{})
	return nil
}

func (s *fileSide) scan(x *fileNode, key, left uint64, sum *uint64) uint64 {
	if x == nil {
		return left
	}
	for i := x.rank(key); ; i++ {
		left = s.scan(x.Children[i].Get(s.heap), key, left, sum)
		if left == 0 || i == x.N {
			return left
		}
		*sum = fold(*sum, x.Values[i])
		if left--; left == 0 {
			return 0
		}
	}
}
