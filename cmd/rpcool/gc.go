package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"example.com/rpcool/internal/collect"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/reach"
)

type collectReport struct {
	Name   string             `json:"name"`
	DryRun bool               `json:"dry_run"`
	Freed  reach.Amount       `json:"freed"` // or that would be
	Types  []reach.TypeAmount `json:"freed_types,omitempty"`
	// The longest that writers were kept out at a stretch.
	PauseSeconds float64 `json:"longest_pause_seconds"`
}

func newCollectCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gc NAME",
		Short: "Free the objects that no root reaches",
		Long: `Free the objects that no root and no other pool reaches, cycles included.

The pool may be in use. It looks twice, --grace apart, and frees what was
unreachable both times, in ordinary transactions; stopping it is always safe.
Writers wait while it looks and frees, but not during the grace.

It reads every other pool that may point into this one, and refuses if it cannot.`,
		Args: takes(1, 1),

		ValidArgsFunction: c.completeNames(0, 0, poolNames),
	}
	var opts collect.Options
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "say what would be freed, and change nothing")
	cmd.Flags().DurationVar(&opts.Grace, "grace", collect.DefaultGrace, "how long programs have to link an object that they made or unlinked")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := collect.CheckGrace(opts.Grace); err != nil {
			return err
		}
		var r collect.Result
		p := startProgress(cmd.ErrOrStderr(), "collecting")
		opts.Patience, opts.Progress = *c.timeout, p.set
		err := c.using(cmd.Context(), control.PoolSpec{Name: args[0], ReadOnly: opts.DryRun}, func(m *member.Member) (err error) {
			r, err = collect.Run(cmd.Context(), m, opts)
			return err
		})
		p.stop()
		report := collectReport{Name: args[0], DryRun: opts.DryRun, PauseSeconds: r.LongestPause.Seconds()}
		report.Freed, report.Types = largest(r.Garbage)
		switch {
		case err != nil && report.Freed.Objects > 0:
			return errors.Join(err, fmt.Errorf("before that it freed %s", amountText(report.Freed)))
		case err != nil:
			return err
		}
		return writeReport(cmd.OutOrStdout(), report, *asJSON)
	}
	return cmd
}

func (r collectReport) write(w io.Writer) error {
	var text bytes.Buffer
	verb := "freed"
	if r.DryRun {
		verb = "would free"
	}
	fmt.Fprintf(&text, "pool %s: %s %s; writers were kept out for at most %.1f ms at a time\n", r.Name, verb, amountText(r.Freed), 1000*r.PauseSeconds)
	typeTable(&text, r.Types)
	return writeAligned(w, text.Bytes())
}

// largest returns a tally's total, and the ten types with the most bytes.
func largest(t reach.Tally) (reach.Amount, []reach.TypeAmount) {
	total, types := t.Sum()
	return total, types[:min(len(types), 10)]
}

func amountText(a reach.Amount) string {
	noun := "objects"
	if a.Objects == 1 {
		noun = "object"
	}
	return fmt.Sprintf("%d %s (%s)", a.Objects, noun, humanize.IBytes(uint64(a.Bytes)))
}

func typeTable(text *bytes.Buffer, types []reach.TypeAmount) {
	table(text, "TYPE\tOBJECTS\tBYTES", types, func(t reach.TypeAmount) string {
		return fmt.Sprintf("%s\t%d\t%s", escape(t.Type), t.Objects, humanize.IBytes(uint64(t.Bytes)))
	})
}
