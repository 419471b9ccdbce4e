package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"example.com/rpcool/internal/collect"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/reach"
)

// checkReport is a check's verdict. The counts of a damaged pool are only how far it got.
type checkReport struct {
	Name        string   `json:"name"`
	Sound       bool     `json:"sound"`
	Problems    []string `json:"problems"`
	Puddles     int64    `json:"puddles"`
	Objects     int64    `json:"objects"`
	ObjectBytes int64    `json:"object_bytes"`
	Pointers    int64    `json:"pointers"`
	Foreign     int64    `json:"foreign_pointers"` // into other pools, and not followed

	Leaked      reach.Amount       `json:"leaked"`
	LeakedTypes []reach.TypeAmount `json:"leaked_types,omitempty"` // the largest
	LeakDoubt   string             `json:"leak_doubt,omitempty"`   // why other pools may point to some of them
}

func newCheckCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check NAME",
		Short: "Verify a pool's headers, allocator state and pointers",
		Long: `Verify a pool's headers, its allocator's state, its catalog and every pointer
in it. Writers wait meanwhile. Like any opening, it first recovers the pool.

It exits with 1 on damage, and names each file and place, up to 20. Users' other
bytes have no checksum, so it cannot vouch for them. Of a disk-sync pool that is
open elsewhere it sees the copy in memory; close the pool to check its files.

It also counts leaks: objects that no root and no other pool reaches. They are
not damage, and ` + "`rpcool pool gc`" + ` frees them.`,
		Args: takes(1, 1),

		ValidArgsFunction: c.completeNames(0, 0, poolNames),
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object, for a damaged pool too")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var r member.Report
		var leaks collect.Result
		var doubt error
		p := startProgress(cmd.ErrOrStderr(), "checking")
		err := c.using(cmd.Context(), control.PoolSpec{Name: args[0], ReadOnly: true}, func(m *member.Member) error {
			opts := collect.Options{Patience: *c.timeout, Progress: p.set}
			err := c.bounded(cmd.Context(), func(ctx context.Context) (err error) {
				opts.Verify, err = m.Checker(ctx, &r)
				return err
			})
			if err == nil {
				leaks, doubt, err = collect.Leaks(cmd.Context(), m, opts)
			}
			return err
		})
		p.stop()
		report := checkReport{
			Name: args[0], Sound: err == nil, Problems: []string{},
			Puddles: r.Puddles, Objects: r.Objects, ObjectBytes: r.ObjectBytes, Pointers: r.Pointers, Foreign: r.Foreign,
		}
		report.Leaked, report.LeakedTypes = largest(leaks.Garbage)
		if doubt != nil {
			report.LeakDoubt = doubt.Error()
		}
		if *asJSON && errors.Is(err, errs.Damaged) {
			report.Problems = strings.Split(err.Error(), "\n")
		} else if err != nil {
			return err
		}
		return errors.Join(err, writeReport(cmd.OutOrStdout(), report, *asJSON))
	}
	return cmd
}

func (r checkReport) write(w io.Writer) error {
	var text bytes.Buffer
	fmt.Fprintf(&text, `pool %s is sound
verified: headers, allocator state, catalog; puddles %d, objects %d (%s), pointers %d
not followed: pointers into other pools %d
leaked: %s
`, r.Name, r.Puddles, r.Objects, humanize.IBytes(uint64(r.ObjectBytes)), r.Pointers, r.Foreign, amountText(r.Leaked))
	switch {
	case r.LeakDoubt != "":
		fmt.Fprintf(&text, "other pools may point to some of them: %s\n", escape(r.LeakDoubt))
	case r.Leaked.Objects > 0:
		fmt.Fprintf(&text, "free them with `rpcool pool gc %s`\n", r.Name)
	}
	typeTable(&text, r.LeakedTypes)
	return writeAligned(w, text.Bytes())
}
