package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/ycsb"
)

//go:embed driver/pmemobj.c
var driverSource []byte

func (b *bench) buildDriver(ctx context.Context) error {
	dir, err := b.undo.TempDir("", dirPattern) // /dev/shm is often mounted noexec
	if err != nil {
		return err
	}
	b.driverPath = filepath.Join(dir, "pmemobj")
	cc := exec.CommandContext(ctx, "cc", "-O2", "-o", b.driverPath, "-x", "c", "-", "-lpmemobj")
	cc.Stdin = bytes.NewReader(driverSource)
	if out, err := cc.CombinedOutput(); err != nil {
		return fmt.Errorf("the C driver needs cc and libpmemobj-dev: %w\n%s", err, out)
	}
	return nil
}

// cSide is a running driver/pmemobj.c.
type cSide struct{ *child.Process }

func (c cSide) do(ctx context.Context, verb string, n int) (t turn, _ error) {
	if _, err := fmt.Fprintln(c.In, verb, n); err != nil {
		return t, err
	}
	line, err := c.ReadLine(ctx)
	if err == nil {
		_, err = fmt.Sscan(line, &t.elapsed, &t.sum)
	}
	return t, err
}

// pair is a new pool of each library, and for the structures a failure-atomic file too.
type pair struct {
	ours *goSide
	file *fileSide
	peer cSide
}

func (b *bench) newPair(ctx context.Context, withFile bool) (pair, error) {
	dir, err := b.undo.TempDir(b.tmpfs.dir, dirPattern)
	if err != nil {
		return pair{}, err
	}
	ours, err := b.newGoSide(ctx, b.tmpfs)
	if err != nil {
		return pair{}, err
	}
	ours.streamPath = filepath.Join(dir, "stream")
	// A libpmemobj pool has a fixed size. A key takes under 192 bytes, and each round adds under 1% more.
	poolBytes := 64<<20 + 192*b.keys*(100+b.turns())/100
	driver := exec.Command(b.driverPath, filepath.Join(dir, "pool"), strconv.Itoa(poolBytes), ours.streamPath)
	driver.Env = append(os.Environ(), "PMEM_IS_PMEM_FORCE=1")
	c, err := child.Start("the C driver", driver)
	if err != nil {
		return pair{}, err
	}
	b.undo.Later(c.Stop)
	p := pair{ours: ours, peer: cSide{c}}
	if withFile {
		if p.file, err = b.newFileSide(filepath.Join(dir, "file"), poolBytes); err == nil {
			p.file.streamPath = ours.streamPath
		}
	}
	return p, err
}

func (p pair) contenders(ctx context.Context, verb string) []contender {
	all := []contender{
		{"pm", func(n int) (turn, error) { return p.ours.do(ctx, verb, n) }},
		{"libpmemobj", func(n int) (turn, error) { return p.peer.do(ctx, verb, n) }},
	}
	if p.file != nil {
		all = append(all, contender{"fams", func(n int) (turn, error) { return p.file.do(verb, n) }})
	}
	return all
}

// singles are the verbs of one small transaction, and what -keys is divided by for the length of a turn.
var singles = []struct {
	verb    string
	divisor int
}{
	{"empty", 10}, {"write8", 50}, {"write4KiB", 100},
	{"alloc64", 100}, {"free64", 100}, {"alloc32KiB", 1000}, {"free32KiB", 1000},
}

func transactionRows() (rows []string) {
	for _, s := range singles {
		rows = append(rows, "tx/"+s.verb)
	}
	return rows
}

func (b *bench) transactions(ctx context.Context) error {
	p, err := b.newPair(ctx, false)
	if err != nil {
		return err
	}
	for _, s := range singles {
		if !b.wanted("tx/" + s.verb) {
			continue
		}
		locked := contender{"libpmemobj with a lock", func(n int) (turn, error) {
			_, onErr := p.peer.do(ctx, "locking", 1)
			t, err := p.peer.do(ctx, s.verb, n)
			_, offErr := p.peer.do(ctx, "locking", 0)
			return t, errors.Join(onErr, err, offErr)
		}}
		results, err := b.race(ctx, race{row: "tx/" + s.verb, ops: b.keys / s.divisor, contenders: append(p.contenders(ctx, s.verb), locked)})
		if err != nil {
			return err
		}
		b.report.speedUp(figure.AtLeast(1), results[0], results[1])
	}
	return nil
}

// judgeStructure takes the results of pm, libpmemobj and fams.
func (b *bench) judgeStructure(results []result, hasTarget bool) {
	var forPools, forFiles figure.Target
	if hasTarget {
		forPools, forFiles = figure.AtLeast(1.3), figure.AtLeast(1.2)
	}
	b.report.speedUp(forPools, results[0], results[1])
	b.report.contest(forFiles, results[2], results[1])
}

func (b *bench) list(ctx context.Context) error {
	p, err := b.newPair(ctx, true)
	if err != nil {
		return err
	}
	share := b.keys / b.turns()
	for _, step := range []struct {
		verb string
		ops  int
	}{{"append", share}, {"traverse", share * b.turns()}, {"pop", share}} {
		row := "list/" + step.verb
		if step.verb != "append" && !b.wanted(row) {
			continue
		}
		results, err := b.race(ctx, race{row: row, ops: step.ops, contenders: p.contenders(ctx, step.verb)})
		if err != nil {
			return err
		}
		b.judgeStructure(results, true)
	}
	return nil
}

// ycsbSuite is for the structure "btree" or "hash".
func ycsbSuite(structure string) suite {
	s := suite{libpmemobj: true}
	mixes := []ycsb.Workload{ycsb.Load}
	for _, w := range ycsb.Workloads {
		if w.Usual != ycsb.Scan || structure == "btree" {
			mixes = append(mixes, w)
		}
	}
	for _, w := range mixes {
		s.rows = append(s.rows, structure+"/"+w.Name)
	}
	s.run = func(b *bench, ctx context.Context) error { return b.ycsb(ctx, structure, mixes) }
	return s
}

func (b *bench) ycsb(ctx context.Context, structure string, mixes []ycsb.Workload) error {
	p, err := b.newPair(ctx, true)
	if err != nil {
		return err
	}
	if structure == "hash" {
		for _, c := range p.contenders(ctx, "buckets") {
			if _, err := c.turn(bits.Len(uint(b.keys - 1))); err != nil {
				return fmt.Errorf("%s: making buckets: %w", c.name, err)
			}
		}
	}
	share := b.keys / b.turns()
	g := ycsb.NewGenerator(uint64(share * b.turns()))
	for _, w := range mixes {
		r := race{row: structure + "/" + w.Name, ops: b.keys / 20, contenders: p.contenders(ctx, structure)}
		switch {
		case w == ycsb.Load:
			r.ops = share
		case !b.wanted(r.row):
			continue
		case w.Usual == ycsb.Scan:
			r.ops /= 5
		}
		r.prepare = func() error { return writeStream(p.ours.streamPath, g.Stream(w, r.ops)) }
		results, err := b.race(ctx, r)
		if err != nil {
			return err
		}
		b.judgeStructure(results, w != ycsb.Load)
	}
	return nil
}
