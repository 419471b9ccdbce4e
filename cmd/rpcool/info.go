package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/puddle"
)

// poolInfo is what the daemon knows of a pool, and what is in it.
type poolInfo struct {
	*control.PoolStatus
	Contents *contents `json:"contents,omitempty"` // nil if they cannot be read
}

type contents struct {
	Objects     int64        `json:"objects"`
	ObjectBytes int64        `json:"object_bytes"`
	Puddles     []puddleInfo `json:"puddles"`
	Types       []typeInfo   `json:"types"`
	Roots       []rootInfo   `json:"roots"`
}

type puddleInfo struct {
	Address   uint64 `json:"address"`
	Bytes     uint64 `json:"bytes"`
	UUID      string `json:"uuid"`
	SlowBytes uint64 `json:"slow_bytes,omitempty"` // of it, in the slow tier
}

type typeInfo struct {
	ID    puddle.TypeID `json:"id"`
	Name  string        `json:"name"`
	Bytes uint64        `json:"bytes"` // of one value
}

type rootInfo struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	Address uint64 `json:"address"`
}

func newInfoCommand(c client) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "info NAME",
		Short: "Show a pool's owner, durability, size, puddles, types and roots",
		Long: `Show a pool's owner, durability, size, openers, puddles, types and roots.

If the pool is quarantined, locked or not readable, it prints what the daemon
knows and the problem, and exits with 1.`,
		Args: takes(1, 1),

		ValidArgsFunction: c.completeNames(0, 0, poolNames),
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var info poolInfo
		// Before opening the pool, so that this process is not among its openers.
		err := c.session(cmd.Context(), func(ctx context.Context, s *control.Session) (err error) {
			info.PoolStatus, err = s.DescribePool(ctx, args[0], false)
			return err
		})
		if err != nil {
			return err
		}
		info.Openers = nonNil(info.Openers)
		err = c.reading(cmd.Context(), args[0], func(ctx context.Context, m *member.Member) error {
			return m.View(ctx, func() (err error) {
				info.Contents, err = readContents(m)
				return err
			})
		})
		// Each opening looks at the files again, so its verdict replaces the daemon's last.
		if info.Problem = ""; err != nil {
			info.Problem, err = err.Error(), fmt.Errorf("cannot read the contents of the pool %q", args[0])
		}
		return errors.Join(err, writeReport(cmd.OutOrStdout(), info, *asJSON))
	}
	return cmd
}

func readContents(m *member.Member) (*contents, error) {
	image := &m.Image
	types, typesErr := image.ReadTypes(puddle.Types{})
	roots, rootsErr := image.Roots(image.Locate)
	if err := cmp.Or(typesErr, rootsErr); err != nil {
		return nil, err
	}
	usage := image.Usage()
	c := &contents{usage.Objects, usage.ObjectBytes, []puddleInfo{}, []typeInfo{}, []rootInfo{}}
	for chunk := range image.Puddles() {
		h := image.Puddle(chunk)
		c.Puddles = append(c.Puddles, puddleInfo{h.Address, h.Size, fmt.Sprintf("%x", h.UUID), slowBytes(m, chunk*puddle.ChunkBytes, h.Size)})
	}
	for _, t := range types.ByID[1:] {
		c.Types = append(c.Types, typeInfo{t.ID, t.Name, t.Bytes})
	}
	for _, name := range slices.Sorted(maps.Keys(roots)) {
		c.Roots = append(c.Roots, rootInfo{name, roots[name].Type, uint64(image.Base) + roots[name].Off})
	}
	return c, nil
}

func slowBytes(m *member.Member, off uintptr, size uint64) (n uint64) {
	if m.Tiers == nil {
		return 0
	}
	for s := range m.Tiers.Stretches(int64(off), int64(size)) {
		if s.Slow {
			n += uint64(s.Size)
		}
	}
	return n
}

func (p puddleInfo) tier() string {
	switch p.SlowBytes {
	case 0:
		return "fast"
	case p.Bytes:
		return "slow"
	}
	return humanize.IBytes(p.SlowBytes) + " slow"
}

func (p poolInfo) write(w io.Writer) error {
	var text bytes.Buffer
	fmt.Fprintf(&text, "pool\t%s\ndirectory\t%s\n", escape(p.Name), escape(p.Directory))
	if hasManifest(p.PoolStatus) {
		fmt.Fprintf(&text, "uuid\t%s\nowner\tuid %d, gid %d\nmode\t%04o\ndurability\t%s\n", p.UUID, p.UID, p.GID, p.Perm, p.Durability)
	}
	if p.SelfContained {
		text.WriteString("pointers\tself-contained\n")
	}
	if p.Reserved > 0 {
		fmt.Fprintf(&text, "address\t%#x, %s reserved\n", p.Address, humanize.IBytes(p.Reserved))
	}
	var openers []string
	for _, o := range p.Openers {
		openers = append(openers, fmt.Sprintf("pid %d (uid %d)", o.PID, o.UID))
	}
	fmt.Fprintf(&text, "data\t%s\nlogs\t%s\nopeners\t%s\n", humanize.IBytes(p.Bytes), humanize.IBytes(p.LogBytes), cmp.Or(strings.Join(openers, ", "), "-"))
	if t := p.Tiers; t != nil {
		fmt.Fprintf(&text, "tiers\t%s fast, %s slow; moved %s up, %s down\npinned\t%t\n",
			humanize.IBytes(t.FastBytes), humanize.IBytes(t.SlowBytes), humanize.IBytes(t.PromotedBytes), humanize.IBytes(t.DemotedBytes), t.Pinned)
		if t.Problem != "" {
			fmt.Fprintf(&text, "cannot move\t%s\n", escape(t.Problem))
		}
	}
	if p.Problem != "" {
		fmt.Fprintf(&text, "problem\t%s\n", escape(p.Problem))
	}
	if c := p.Contents; c != nil {
		fmt.Fprintf(&text, "objects\t%d, in %s\n", c.Objects, humanize.IBytes(uint64(c.ObjectBytes)))
		header, tiered := "PUDDLE\tSIZE\tUUID", p.Tiers != nil
		if tiered {
			header += "\tTIER"
		}
		table(&text, header, c.Puddles, func(p puddleInfo) string {
			row := fmt.Sprintf("%#x\t%s\t%s", p.Address, humanize.IBytes(p.Bytes), p.UUID)
			if tiered {
				row += "\t" + p.tier()
			}
			return row
		})
		table(&text, "TYPE\tBYTES\tNAME", c.Types, func(t typeInfo) string {
			return fmt.Sprintf("%d\t%d\t%s", t.ID, t.Bytes, escape(t.Name))
		})
		table(&text, "ROOT\tADDRESS\tTYPE", c.Roots, func(r rootInfo) string {
			return fmt.Sprintf("%q\t%#x\t%s", r.Name, r.Address, escape(r.Type))
		})
	}
	return writeAligned(w, text.Bytes())
}
