// Package harness is what the benchmark commands do around their measurements.
package harness

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

// ParseFlags exits if anything follows the flags, and ends its message with hint.
func ParseFlags(name, hint string) {
	if flag.Parse(); flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "%s: unexpected argument %q%s\n", name, flag.Arg(0), hint)
		os.Exit(2)
	}
}

// Main parses the flags, which fill o. It calls run with a context that Ctrl-C and SIGTERM cancel, and exits.
func Main[Options any](name string, o *Options, run func(context.Context, Options, io.Writer) error) {
	hint := ""
	if flag.Lookup("only") != nil {
		hint = "; choose what to run with -only"
	}
	ParseFlags(name, hint)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *o, os.Stdout)
	stop()
	Exit(name, err)
}

// Exit ends the process, with a message and status 1 if err is not nil.
func Exit(name string, err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, name+":", err)
		os.Exit(1)
	}
	os.Exit(0)
}
