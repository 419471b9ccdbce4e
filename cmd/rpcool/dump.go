package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/rpcool/internal/dump"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/member"
)

var dumpFormats = map[string]func(*dump.Dump, io.Writer) error{"json": (*dump.Dump).JSON, "dot": (*dump.Dump).Dot}

func newDumpCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dump NAME",
		Short: "Print a pool's objects as JSON, or as a Graphviz picture",
		Long: `Print a pool's objects from its stored types, as JSON or for Graphviz.

It shows the pool at one instant. Writers wait only while the pool is copied to a
temporary file, in TMPDIR, which needs room for the pool's data.`,
		Example: `  rpcool pool dump bank | jq '.objects[] | select(.type == "Account")'
  rpcool pool dump bank --root main --format dot | dot -Tsvg >bank.svg`,
		Args: takes(1, 1),

		ValidArgsFunction: c.completeNames(0, 0, poolNames),
	}
	format := cmd.Flags().String("format", "json", "json or dot")
	root := cmd.Flags().String("root", "", "print only what the root of this `name` reaches")
	asJSON := cmd.Flags().Bool("json", false, "the same as --format json")
	_ = cmd.RegisterFlagCompletionFunc("format", cobra.FixedCompletions([]string{"dot", "json"}, cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		write := dumpFormats[*format]
		switch {
		case write == nil:
			return fmt.Errorf("there is no format %q; use json or dot", *format)
		case *asJSON && *format != "json":
			return fmt.Errorf("--json and --format %s disagree; give one of them", *format)
		case *root == "" && cmd.Flags().Changed("root"):
			return errors.New("--root is empty; give a root's name, or leave the flag out")
		}
		opts := dump.Options{Name: args[0], Root: *root}
		snapshot, err := c.snapshot(cmd, &opts)
		if err != nil {
			return err
		}
		return errors.Join(printDump(cmd, snapshot, opts, write), snapshot.Close())
	}
	return cmd
}

// snapshot copies a pool, and tells opts of the others.
func (c client) snapshot(cmd *cobra.Command, opts *dump.Options) (s *dump.Snapshot, err error) {
	p := startProgress(cmd.ErrOrStderr(), "copying")
	defer p.stop()
	err = c.reading(cmd.Context(), opts.Name, func(ctx context.Context, m *member.Member) error {
		status, err := m.Status(ctx)
		if err != nil {
			return err
		}
		opts.Pools = map[mem.Range]string{}
		for _, p := range status.Pools {
			opts.Pools[p.Range()] = p.Name
		}
		return m.View(ctx, func() (err error) {
			if err = m.VerifyMapped(); err == nil {
				s, err = dump.Take(&m.Image, p.set)
			}
			return err
		})
	})
	if err != nil && s != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, err
}

func printDump(cmd *cobra.Command, s *dump.Snapshot, opts dump.Options, write func(*dump.Dump, io.Writer) error) error {
	p := startProgress(cmd.ErrOrStderr(), "dumping")
	defer p.stop()
	opts.Progress = p.set
	d, err := dump.New(&s.Image, opts)
	if err != nil {
		return err
	}
	if mayShowOnTerminal(cmd.OutOrStdout()) {
		p.stop()
	}
	if err := write(d, cmd.OutOrStdout()); !errors.Is(err, syscall.EPIPE) {
		return err
	}
	return nil
}

// mayShowOnTerminal reports whether w is a terminal, or a pipe, as to a pager.
func mayShowOnTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := f.Stat()
	return err != nil || info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) != 0 || isTerminal(f)
}
