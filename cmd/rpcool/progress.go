package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"
)

const (
	progressDelay    = 500 * time.Millisecond // work that ends sooner shows nothing
	progressInterval = 100 * time.Millisecond
)

// progress is one line of a terminal that says how far long work has got.
type progress struct {
	done, total atomic.Int64
	end         func() // nil if nothing is shown
}

// startProgress shows verb, such as "exporting", on w if that is a terminal.
// Nothing else may write to that terminal until stop.
func startProgress(w io.Writer, verb string) *progress {
	p := new(progress)
	if f, ok := w.(*os.File); ok && isTerminal(f) && os.Getenv("TERM") != "dumb" {
		stopped := make(chan struct{})
		var drawing sync.WaitGroup
		drawing.Go(func() { p.draw(f, escape(verb), stopped) })
		p.end = sync.OnceFunc(func() {
			close(stopped)
			drawing.Wait()
		})
	}
	return p
}

// set is cheap, and safe from any goroutine. totalBytes is 0 if it is unknown.
func (p *progress) set(doneBytes, totalBytes int64) {
	p.done.Store(doneBytes)
	p.total.Store(totalBytes)
}

// stop returns once the line is erased. Stopping twice is harmless.
func (p *progress) stop() {
	if p.end != nil {
		p.end()
	}
}

// draw ignores errors, since the work does not need its terminal.
func (p *progress) draw(terminal *os.File, verb string, stopped <-chan struct{}) {
	for wait, shown := progressDelay, false; ; wait, shown = progressInterval, true {
		select {
		case <-stopped:
			if shown {
				_, _ = terminal.WriteString("\r" + eraseLine)
			}
			return
		case <-time.After(wait):
		}
		columns := 80
		if size, err := unix.IoctlGetWinsize(int(terminal.Fd()), unix.TIOCGWINSZ); err == nil && size.Col > 1 {
			columns = int(size.Col)
		}
		// A line that wrapped could not be erased.
		_, _ = terminal.WriteString("\r" + eraseLine + clip(progressLine(verb, p.done.Load(), p.total.Load()), columns-1))
	}
}

func progressLine(verb string, done, total int64) string {
	done = max(done, 0)
	switch {
	case total > 0:
		done = min(done, total) // the two are not read at one instant
		return fmt.Sprintf("%s: %s of %s (%d%%)", verb, humanize.IBytes(uint64(done)), humanize.IBytes(uint64(total)), 100*done/total)
	case done > 0:
		return fmt.Sprintf("%s: %s", verb, humanize.IBytes(uint64(done)))
	}
	return verb
}
