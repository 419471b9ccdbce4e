package main

import (
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strconv"

	"example.com/rpcool/examples/cooldb/store"
)

const (
	sparseClusters = 100 // of sparsePerDoc attributes each; a document has one cluster
	sparsePerDoc   = 10
	sparseValues   = 10
	maxWords       = 7
	words          = 4000
)

// searchedPaths have an index. The searches take them in turn.
var searchedPaths = []string{"str1", "dyn1", "thousandth", "nested_arr", "sparse_500"}

// corpus is a set of NoBench-style documents, any of which can be made on its own.
type corpus struct {
	seed uint64
	nums []int // a permutation, which gives each document its number
}

func newCorpus(seed uint64, documents int) corpus {
	return corpus{seed, rand.New(rand.NewPCG(seed, 0)).Perm(documents)}
}

func code(n int) string {
	return base32.StdEncoding.EncodeToString(binary.BigEndian.AppendUint64(nil, uint64(n)))
}

func text(s string) store.Value { return store.Value{Text: strconv.Quote(s)} }
func number(n int) store.Value  { return store.Value{Text: strconv.Itoa(n)} }
func word(n int) string         { return "word" + strconv.Itoa(n) }

func set(v *store.Value, name string, member store.Value) {
	if v.Container == nil {
		v.Container = &store.Container{IsObject: true}
	}
	v.Names, v.Items = append(v.Names, strconv.Quote(name)), append(v.Items, member)
}

func (c corpus) document(i int) store.Document {
	r, num := rand.New(rand.NewPCG(c.seed, uint64(i)+2)), c.nums[i]
	other := c.nums[(i+len(c.nums)/2)%len(c.nums)]
	flag := store.Value{Text: strconv.FormatBool(r.IntN(2) == 0)}
	dyn1 := number(num)
	if r.IntN(20) == 0 {
		dyn1 = text(dyn1.Text)
	}
	list := store.Array()
	for range r.IntN(maxWords + 1) {
		list.Items = append(list.Items, text(word(r.IntN(words))))
	}
	var root, nested store.Value
	set(&nested, "str", text(code(other)))
	set(&nested, "num", number(other))
	set(&root, "str1", text(code(num)))
	set(&root, "str2", text(code(r.IntN(len(c.nums)))))
	set(&root, "num", number(num))
	set(&root, "bool", flag)
	set(&root, "dyn1", dyn1)
	set(&root, "dyn2", []store.Value{text(code(num)), number(num), flag}[r.IntN(3)])
	set(&root, "nested_arr", list)
	set(&root, "nested_obj", nested)
	first := r.IntN(sparseClusters) * sparsePerDoc
	for k := range sparsePerDoc {
		set(&root, fmt.Sprintf("sparse_%03d", first+k), text(code(r.IntN(sparseValues))))
	}
	set(&root, "thousandth", number(num%1000))
	return store.Document{Key: fmt.Sprintf("doc%08d", i), Root: &root}
}

func (c corpus) documents(from, to int) (docs []store.Document) {
	for i := from; i < to; i++ {
		docs = append(docs, c.document(i))
	}
	return docs
}

func (c corpus) searches(n int) []store.Search {
	r := rand.New(rand.NewPCG(c.seed, 1))
	searches := make([]store.Search, n)
	for i := range searches {
		num, kind := r.IntN(len(c.nums)), i%len(searchedPaths)
		values := []string{code(num), strconv.Itoa(num), strconv.Itoa(num % 1000), word(r.IntN(words)), code(r.IntN(sparseValues))}
		searches[i] = store.Search{Path: searchedPaths[kind], Value: values[kind]}
	}
	return searches
}
