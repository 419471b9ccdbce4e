// Librpcool is the Go packages as a C library; `make lib` builds it. C reads shared
// memory by itself, and comes here to log, allocate and call.
//
// rpcool.h gives the interface, and entry.c passes it on to the exported
// functions here. Each runs on its caller's thread, and on one goroutine for all
// that a body calls, so transactions nest by thread. C holds numbers for Go's
// objects, and each function turns a panic or a fault into an error.
package main

// #include "rpcool.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"time"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/txn"
	"example.com/rpcool/rpcool"
)

func main() {}

var (
	errInvalid = errors.New("invalid argument")
	errAborted = errors.New("aborted: the function of this view or transaction, or of one within it, failed")
)

// guard runs fn and gives C its outcome, in the rpcool_error at report.
func guard(report uintptr, fn func() error) (code C.int) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch r := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			code = fail(report, errs.BadPointer.Errorf("an argument leads to %#x, which cannot be used", r.Addr()))
		default:
			code = fail(report, errs.Panic.Received(fmt.Sprint("librpcool panicked: ", r)))
		}
	}()
	if err := fn(); err != nil {
		return fail(report, err)
	}
	return C.RPCOOL_OK
}

func fail(report uintptr, err error) C.int {
	code, status, text := codeOf(err), rpcool.CodeOf(err), err.Error()
	switch code {
	case C.RPCOOL_E_INVALID:
		status = rpcool.InvalidArgument
	case C.RPCOOL_E_ABORTED:
		status = rpcool.Aborted
	case C.RPCOOL_E_TYPE_MISMATCH:
		text += "; if the header is the older, run `rpcool gen` again"
	case C.RPCOOL_E_BAD_POINTER:
		text = strings.Replace(text, txn.ErrOutside.Error(), "points to this program's own memory; make the value in the transaction, or clone it", 1)
		text = strings.Replace(text, "store to Go values directly, and take in another pool with UpdateAll",
			"store to this program's own values directly, and take in another pool with a nested update", 1)
	case C.RPCOOL_E_NOT_FOUND:
		text = strings.Replace(text, "; open it with pm.Create,", "; open it with RPCOOL_CREATE,", 1)
	}
	if report != 0 {
		e := mem.At[C.rpcool_error](report)
		e.code, e.status = C.int32_t(code), C.uint32_t(status)
		message := unsafe.Slice((*byte)(unsafe.Pointer(&e.message)), len(e.message))
		if len(text) >= len(message) {
			text = strings.ToValidUTF8(text[:len(message)-1], "")
		}
		message[copy(message, text)] = 0
	}
	return code
}

func codeOf(err error) C.int {
	if kind := errs.KindOf(err); kind != errs.None {
		return C.int(kind)
	}
	for kind := errs.Kind(C.RPCOOL_E_NO_DAEMON); kind <= C.RPCOOL_E_FREED; kind++ { // a server's error has its kind within
		if errors.Is(err, kind) {
			return C.int(kind)
		}
	}
	switch {
	case errors.Is(err, errInvalid):
		return C.RPCOOL_E_INVALID
	case errors.Is(err, errAborted):
		return C.RPCOOL_E_ABORTED
	case errors.Is(err, context.DeadlineExceeded):
		return C.RPCOOL_E_TIMEOUT
	}
	return C.RPCOOL_E_OTHER
}

// bounded is guard for what may wait, and takes no flags but the known.
func bounded(report uintptr, timeoutNanos int64, flags, known uint32, fn func(context.Context) error) C.int {
	return guard(report, func() error {
		if flags&^known != 0 {
			return fmt.Errorf("%w: this function has no flag %#x", errInvalid, flags&^known)
		}
		if timeoutNanos == 0 {
			return fn(context.Background())
		}
		ctx, cancel := context.WithTimeout(context.Background(), time.Duration(timeoutNanos))
		defer cancel()
		return fn(ctx)
	})
}

// give stores a result, as an integer, where C asked for it.
func give(out, value uintptr) { *mem.At[uintptr](out) = value }

func text(addr uintptr) string { return C.GoString(mem.At[C.char](addr)) }
