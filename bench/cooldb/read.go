package main

import (
	"hash/maphash"
	"slices"
	"strings"

	"example.com/rpcool/bench/cooldb/pb"
	"example.com/rpcool/examples/cooldb/store"
)

// tally is what a client has read. The order of the documents counts.
type tally struct {
	documents int
	sum       uint64
}

var hashSeed = maphash.MakeSeed()

func (t *tally) read(text string) { t.sum = t.sum*31 + maphash.String(hashSeed, text) }

// A reading is how much of each match the client reads, besides its key.
type reading bool

const (
	twoMembers reading = false // num and nested_obj.str, found by name
	everything reading = true
)

func (r reading) String() string {
	if r == everything {
		return "all"
	}
	return "two"
}

func (t *tally) native(doc store.Document, r reading) {
	t.documents++
	if t.read(doc.Key); r == everything {
		t.nativeTree(doc.Root)
		return
	}
	member := func(v *store.Value, name string) *store.Value { return &v.Items[slices.Index(v.Names, name)] }
	t.read(member(doc.Root, `"num"`).Text)
	t.read(member(member(doc.Root, `"nested_obj"`), `"str"`).Text)
}

func (t *tally) nativeTree(v *store.Value) {
	if v.Container == nil {
		t.read(v.Text)
		return
	}
	t.sum += uint64(kindOf(v)) + uint64(len(v.Items))<<8
	for _, name := range v.Names {
		t.read(name)
	}
	for i := range v.Items {
		t.nativeTree(&v.Items[i])
	}
}

func (t *tally) proto(doc *pb.Document, r reading) {
	t.documents++
	if t.read(doc.Key); r == everything {
		t.protoTree(doc.Root)
		return
	}
	member := func(v *pb.Value, name string) *pb.Value { return v.Items[slices.Index(v.Names, name)] }
	t.read(member(doc.Root, `"num"`).Text)
	t.read(member(member(doc.Root, `"nested_obj"`), `"str"`).Text)
}

func (t *tally) protoTree(v *pb.Value) {
	if v.Kind == scalar {
		t.read(v.Text)
		return
	}
	t.sum += uint64(v.Kind) + uint64(len(v.Items))<<8
	for _, name := range v.Names {
		t.read(name)
	}
	for _, item := range v.Items {
		t.protoTree(item)
	}
}

// expect works out what the searches must read, without a store.
func (c corpus) expect(searches []store.Search) map[reading]tally {
	matches := map[store.Search][]int{}
	for i := range c.nums {
		root := c.document(i).Root
		for m, name := range root.Names {
			if name = strings.Trim(name, `"`); !slices.Contains(searchedPaths, name) {
				continue
			}
			scalars := root.Items[m : m+1]
			if member := root.Items[m]; member.Container != nil {
				scalars = member.Items
			}
			for _, v := range scalars {
				s := store.Search{Path: name, Value: strings.Trim(v.Text, `"`)}
				if list := matches[s]; len(list) == 0 || list[len(list)-1] != i {
					matches[s] = append(list, i)
				}
			}
		}
	}
	var two, all tally
	for _, s := range searches {
		for _, i := range matches[s] {
			doc := c.document(i)
			two.native(doc, twoMembers)
			all.native(doc, everything)
		}
	}
	return map[reading]tally{twoMembers: two, everything: all}
}
