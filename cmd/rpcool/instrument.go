package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/rpcool/internal/instrument"
)

// exitStatus ends the program as another ended, which has said why.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func newInstrumentCommand() *cobra.Command {
	group := newGroup("instrument", "Build Go programs that mark their own stores to failure-atomic files")
	group.Long = `Instrument runs the go command on a copy of your packages in which each store that
may reach a file of package fams is followed by a mark. Such a program needs no
page faults to find what changed. The sources stay as they are.

Run it once with RPCOOL_DEBUG=1: a Sync then reports any store that has no mark.`
	group.Example = "  rpcool instrument build -o server ./cmd/server\n  RPCOOL_DEBUG=1 rpcool instrument test ./..."
	for _, verb := range []string{"build", "install", "run", "test"} {
		group.AddCommand(withGoFlags(verb+" [GO FLAGS] [PACKAGES]", "Run `go "+verb+"` with marks added",
			func(cmd *cobra.Command, args []string) error { return runInstrumented(cmd.Context(), verb, args) }))
	}
	group.AddCommand(withGoFlags("overlay DIR [GO FLAGS] [PACKAGES]", "Write the packages and their tests, with marks, to DIR, and print the flags for go",
		func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 || strings.HasPrefix(args[0], "-") || strings.Contains(args[0], "...") {
				return errors.New("the directory to write comes first: rpcool instrument overlay DIR [GO FLAGS] [PACKAGES]")
			}
			command, err := instrument.Parse(cmd.Context(), "test", args[1:])
			if err == nil {
				err = os.MkdirAll(args[0], 0o777)
			}
			if err != nil {
				return err
			}
			overlay, err := command.WriteOverlay(cmd.Context(), args[0])
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), strings.Join(command.Flags(overlay), "\n"))
			}
			return err
		}))
	return group
}

// withGoFlags returns a command whose flags are the go command's.
func withGoFlags(use, short string, run func(*cobra.Command, []string) error) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, DisableFlagParsing: true, DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && slices.Contains([]string{"-h", "-help", "--help"}, args[0]) {
				return cmd.Help()
			}
			return run(cmd, args)
		},
	}
}

func runInstrumented(ctx context.Context, verb string, args []string) (err error) {
	// A signal that is ignored, as under nohup, stays so for the go command.
	passed := slices.DeleteFunc([]os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT}, signal.Ignored)
	signals := make(chan os.Signal, len(passed))
	signal.Notify(signals, passed...)
	defer signal.Stop(signals)
	ctx, stop := signal.NotifyContext(ctx, passed...)
	defer stop()

	command, err := instrument.Parse(ctx, verb, args)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "rpcool-instrument")
	if err != nil {
		return err
	}
	defer func() {
		if removal := os.RemoveAll(dir); err == nil {
			err = removal
		}
	}()
	overlay, err := command.WriteOverlay(ctx, dir)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return err
	}
	cmd := command.Go(overlay)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	ended := make(chan error)
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case s := <-signals:
			_ = cmd.Process.Signal(s) // it may just have ended
		case err := <-ended:
			exit, ok := errors.AsType[*exec.ExitError](err)
			if !ok {
				return err
			}
			if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
				return exitStatus(128 + status.Signal())
			}
			return exitStatus(exit.ExitCode())
		}
	}
}
