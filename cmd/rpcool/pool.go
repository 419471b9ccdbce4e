package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"example.com/rpcool/internal/control"
)

func newPoolCommand(socket *string) *cobra.Command {
	cmd := newGroup("pool", "List, inspect, copy and remove pools")
	c := client{socket, cmd.PersistentFlags().Duration("timeout", 30*time.Second, "how long to wait for the daemon, and for a pool's lock")}
	cmd.AddCommand(newListCommand(c), newInfoCommand(c), newRemoveCommand(c), newChmodCommand(c), newCheckCommand(c))
	cmd.AddCommand(newExportCommand(c), newImportCommand(c), newCloneCommand(c))
	cmd.AddCommand(newDumpCommand(c), newCollectCommand(c), newPinCommand(c, true), newPinCommand(c, false))
	return cmd
}

// takes accepts from least to most arguments, and shows the usage for any other number.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; use `%s`", cmd.UseLine())
		}
		return nil
	}
}

func newListCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls",
		Short: "List the pools that you own or may read",
		Long: `List the pools that you own or may read.

It opens none, so it shows only the problems that the daemon has already met.`,
		Args: cobra.NoArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON array")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := c.status(cmd.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return writeJSON(cmd.OutOrStdout(), status.Pools)
		}
		var text bytes.Buffer
		poolTable(&text, status.Pools)
		return writeAligned(cmd.OutOrStdout(), bytes.TrimPrefix(text.Bytes(), []byte("\n")))
	}
	return cmd
}

func poolTable(text *bytes.Buffer, pools []control.PoolStatus) {
	table(text, "POOL\tDURABILITY\tUID\tGID\tMODE\tDATA\tLOGS\tOPENERS\tSTATE", pools, func(p control.PoolStatus) string {
		settings, state := "-\t-\t-\t-", "ok"
		if hasManifest(&p) {
			settings = fmt.Sprintf("%s\t%d\t%d\t%04o", p.Durability, p.UID, p.GID, p.Perm)
		}
		if p.Relocating {
			state = "ok; relocated when first opened"
		}
		if p.Problem != "" {
			state = "out of service; see `rpcool pool info`"
		}
		return fmt.Sprintf("%s\t%s\t%s\t%s\t%d\t%s",
			escape(p.Name), settings, humanize.IBytes(p.Bytes), humanize.IBytes(p.LogBytes), len(p.Openers), state)
	})
}

// hasManifest reports whether p's owner, mode and durability are known.
func hasManifest(p *control.PoolStatus) bool { return strings.Trim(p.UUID, "0") != "" }

func newRemoveCommand(c client) *cobra.Command {
	return &cobra.Command{
		Use:   "rm NAME...",
		Short: "Delete pools that nobody has open",
		Long: `Delete pools that nobody has open, with all their data.

It goes on past a pool that it cannot delete, and then exits with 1.`,
		Args:              takes(1, math.MaxInt),
		ValidArgsFunction: c.completeNames(0, math.MaxInt, poolNames),
		RunE: func(cmd *cobra.Command, names []string) error {
			var refusals []error
			for _, name := range names {
				reached := false
				err := c.session(cmd.Context(), func(ctx context.Context, s *control.Session) error {
					reached = true
					return s.RemovePool(ctx, name, false)
				})
				if refusals = append(refusals, err); !reached { // nor would the others reach the daemon
					break
				}
			}
			return errors.Join(refusals...)
		},
	}
}

func newChmodCommand(c client) *cobra.Command {
	return &cobra.Command{
		Use:   "chmod MODE NAME",
		Short: "Set who may read and write a pool",
		Long: `Set who may read and write a pool. MODE is octal, as in 0640, and has only
read and write bits. Those who have the pool open keep their access.`,
		Args:              takes(2, 2),
		ValidArgsFunction: c.completeChmod,
		RunE: func(cmd *cobra.Command, args []string) error {
			perm, err := strconv.ParseUint(args[0], 8, 32)
			if err != nil {
				return fmt.Errorf("the mode %q is not an octal number such as 0640", args[0])
			}
			return c.session(cmd.Context(), func(ctx context.Context, s *control.Session) error {
				return s.ChmodPool(ctx, args[1], uint32(perm))
			})
		},
	}
}

func newPinCommand(c client, pinned bool) *cobra.Command {
	use, short := "pin NAME", "Keep a pool in the fast tier"
	if !pinned {
		use, short = "unpin NAME", "Let a pool's cold data move to the slow tier again"
	}
	return &cobra.Command{
		Use:               use,
		Short:             short,
		Args:              takes(1, 1),
		ValidArgsFunction: c.completeNames(0, 0, poolNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			return c.session(cmd.Context(), func(ctx context.Context, s *control.Session) error { return s.PinPool(ctx, args[0], pinned) })
		},
	}
}
