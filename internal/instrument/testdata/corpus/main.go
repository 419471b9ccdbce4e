// The corpus runs every form of store on a file, and prints what each did.
package main

import (
	_ "embed"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"reflect"
	"runtime"
	"unsafe"

	pmfams "example.com/rpcool/pm/fams"
)

//go:embed text.txt
var embedded string

var file *pmfams.File

type form struct {
	name string
	run  func(p *record, b []byte)
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// commit stands for a Sync at any moment. What has no mark by now is reported.
func commit() int {
	err := file.Sync()
	if errors.Is(err, pmfams.ErrUnmarked) {
		fmt.Print(" MISSED")
		err = file.Sync()
	}
	must(err)
	return 1
}

func show(values ...any) { fmt.Print(" ", values) }

// line shows its caller's place.
func line() int {
	pc, name, n, _ := runtime.Caller(1)
	show(runtime.FuncForPC(pc).Name(), name, n)
	return n
}

// quietly calls f. A plain call of a function value would mark the arguments, and hide what f missed.
func quietly(f any, args ...reflect.Value) { reflect.ValueOf(f).Call(args) }

func run(f form) {
	fmt.Print(f.name, ":")
	b := file.Bytes()
	clear(b)
	commit()
	defer func() {
		if r := recover(); r != nil {
			callers := make([]uintptr, 16)
			frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers)])
			show("panic", r)
			for frame, more := frames.Next(); more; frame, more = frames.Next() {
				show(frame.Line)
			}
		}
		commit()
		fmt.Printf(" %08x\n", crc32.ChecksumIEEE(b))
	}()
	quietly(f.run, reflect.ValueOf((*record)(unsafe.Pointer(&b[0]))), reflect.ValueOf(b[8192:]))
}

func main() {
	var err error
	file, err = pmfams.Open(os.Args[1], 1<<14, pmfams.Verify(), pmfams.WithDurability(pmfams.ProcessCrash))
	must(err)
	fmt.Println("marks:", file.Tracking() == pmfams.Marks)
	fmt.Print(embedded, initial, "\n")
	for _, list := range [][]form{stores, calls, unseen} {
		for _, f := range list {
			run(f)
		}
	}
	allocations()
}
