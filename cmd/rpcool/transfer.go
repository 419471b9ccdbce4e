package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/member"
)

func newExportCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export NAME FILE",
		Short: "Write a pool to a file, as it was at one moment",
		Long: `Write a pool to a file, or to standard output if FILE is -.

Writers go on meanwhile, and never wait for the file. If any ran, they wait once,
while the pool is read again. The file appears, or replaces an older one, only
when it is whole and synced. A pointer into a pool that --with does not name is an error.`,
		Args:              takes(2, 2),
		ValidArgsFunction: c.completeThenFiles(0),
	}
	with := cmd.Flags().StringArray("with", nil, "another `pool` to export at the same moment; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if f, ok := cmd.OutOrStdout().(*os.File); ok && args[1] == "-" && isTerminal(f) {
			return errors.New("an export is not text; name a file, or redirect the output")
		}
		return c.copying(cmd, "exporting", append([]string{args[0]}, *with...), func(ctx context.Context, tap io.Writer, pools []*member.Member) error {
			export := func(w io.Writer) error { return member.Export(ctx, io.MultiWriter(w, tap), *c.timeout, pools...) }
			if args[1] == "-" {
				return export(cmd.OutOrStdout())
			}
			return writeWhole(args[1], export)
		})
	}
	return cmd
}

func newImportCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE NAME",
		Short: "Make a pool from an export",
		Long: `Make a pool from an export, or from standard input if FILE is -.

The pool keeps its addresses if they are free. If not, its pointers are rewritten
when it is first opened. A file that is cut short or altered, or has a bad
pointer, is refused and leaves nothing. The pool is yours, with the mode 0600.`,
		Args:              takes(2, 2),
		ValidArgsFunction: c.completeThenFiles(-1),
	}
	flags := addImportFlags(cmd)
	var limit byteSize
	cmd.Flags().Var(&limit, "max-size", "refuse pools that take more than this `size`, such as 10GiB")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		im, _, err := flags.parse(c, args[1])
		if err != nil {
			return err
		}
		im.MaxBytes = uint64(limit)
		from := cmd.InOrStdin()
		if args[0] != "-" {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer func() { _ = f.Close() }() // it was only read
			from = f
		}
		tap := new(meter)
		if f, ok := from.(*os.File); ok {
			if isTerminal(f) {
				return errors.New("an export is not text; name a file, or redirect the input")
			}
			if info, err := f.Stat(); err == nil {
				tap.total = info.Size()
			}
		}
		tap.progress = startProgress(cmd.ErrOrStderr(), "importing")
		defer tap.stop()
		return c.explainWait(args[1], im.From(cmd.Context(), io.TeeReader(from, tap)))
	}
	return cmd
}

func newCloneCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "clone NAME NEW",
		Short:             "Copy a pool, to be opened beside its original",
		Long:              "Copy a pool, as `export NAME - | import - NEW` does. The copy has the original's durability.",
		Args:              takes(2, 2),
		ValidArgsFunction: c.completeNames(0, 0, poolNames),
	}
	flags := addImportFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		im, others, err := flags.parse(c, args[1])
		if err != nil {
			return err
		}
		return c.copying(cmd, "cloning", append([]string{args[0]}, others...), func(ctx context.Context, tap io.Writer, pools []*member.Member) error {
			return im.Clone(ctx, tap, pools...)
		})
	}
	return cmd
}

type importFlags struct {
	with                 *[]string
	clear, selfContained *bool
}

func addImportFlags(cmd *cobra.Command) importFlags {
	f := cmd.Flags()
	return importFlags{
		f.StringArray("with", nil, "a further pool and its new name, as `OLD=NEW`, or as NAME to keep it; may be repeated"),
		f.Bool("clear-bad-pointers", false, "make nil the pointers that lead nowhere, in place of refusing the pool"),
		f.Bool("self-contained", false, "make the new pool refuse pointers into others"),
	}
}

// parse returns the import of a pool called name, and the further pools in order.
func (f importFlags) parse(c client, name string) (im member.Import, others []string, _ error) {
	im = member.Import{Socket: *c.socket, Spec: control.PoolSpec{Name: name, Perm: 0o600, SelfContained: *f.selfContained}, Names: map[string]string{}, Patience: *c.timeout}
	im.ClearBadPointers = *f.clear
	for _, pair := range *f.with {
		old, name, renamed := strings.Cut(pair, "=")
		if !renamed {
			name = old
		}
		if _, twice := im.Names[old]; twice {
			return im, nil, fmt.Errorf("--with names the pool %q twice", old)
		}
		im.Names[old], others = name, append(others, old)
	}
	return im, others, c.checkTimeout()
}

// meter shows how much is written to it.
type meter struct {
	*progress
	done, total int64
}

func (m *meter) Write(b []byte) (int, error) {
	m.done += int64(len(b))
	m.set(m.done, m.total)
	return len(b), nil
}

// copying calls use with pools that are open read-only, and a meter for their export.
func (c client) copying(cmd *cobra.Command, verb string, names []string, use func(context.Context, io.Writer, []*member.Member) error) error {
	// The first signal ends the work, so that no part of a file stays; another ends the process.
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	defer stop()
	tap := &meter{progress: startProgress(cmd.ErrOrStderr(), verb)}
	defer tap.stop()
	var pools []*member.Member
	for _, name := range names {
		err := c.bounded(ctx, func(ctx context.Context) error {
			m, err := member.Open(ctx, *c.socket, control.PoolSpec{Name: name, ReadOnly: true})
			if err != nil {
				return err
			}
			pools = append(pools, m)
			return m.View(ctx, func() error {
				tap.total += m.Usage().ObjectBytes
				return nil
			})
		})
		if err != nil {
			return c.explainWait(name, err) // the process's end closes the others
		}
	}
	err := c.explainWait(names[0], use(ctx, tap, pools))
	for _, m := range pools {
		err = errors.Join(err, m.Close())
	}
	return err
}

// completeThenFiles completes a pool's name for the argument at one place, and a file's for the next.
func (c client) completeThenFiles(pool int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if len(args) == pool+1 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return c.completeNames(pool, pool, poolNames)(cmd, args, prefix)
	}
}
