package fams_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"example.com/rpcool/pm/fams"
)

func Example() {
	dir, err := os.MkdirTemp("", "fams")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	f, err := fams.Open(filepath.Join(dir, "greeting"), 5)
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()

	copy(f.Bytes(), "hello")
	if err := f.Sync(); err != nil {
		log.Fatal(err)
	}
	copy(f.Bytes(), "wr")
	if err := f.Rollback(); err != nil { // as a crash would
		log.Fatal(err)
	}
	fmt.Printf("%s\n", f.Bytes())
	// Output: hello
}

func ExampleRoot() {
	type visit struct {
		Name    fams.String
		Earlier fams.Ptr[visit]
	}
	type book struct{ Latest fams.Ptr[visit] }

	f, err := fams.Open("visitors", 1<<20)
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()
	h := f.Heap()
	b, err := fams.Root[book](h)
	if err != nil {
		log.Fatal(err)
	}
	name, err := fams.NewString(h, "Ada")
	if err != nil {
		log.Fatal(err)
	}
	v, err := fams.New[visit](h)
	if err != nil {
		log.Fatal(err)
	}
	*v.Get(h), b.Latest = visit{name, b.Latest}, v
	if err := f.Sync(); err != nil {
		log.Fatal(err)
	}
}
