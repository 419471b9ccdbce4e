package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/reach"
	"example.com/rpcool/pm"
)

func TestDumpAndCollect(t *testing.T) {
	const kept, lost = 5000, 3
	first := newUser(t)
	first.startDaemon()
	pool := first.openPool("p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	root := rootOf[node](t, pool, "main")
	require.NoError(t, pool.Update(t.Context(), func(tx *pm.Tx) (err error) {
		last := pm.Edit(tx, root)
		for i := 1; i < kept && err == nil; i++ {
			last.Next, err = heap.New[node](tx)
			last = last.Next
		}
		if err == nil {
			_, err = heap.Clone(tx, &node{Name: "lost", Next: &node{}})
		}
		return err
	}))
	step := func(name string, test func(t *testing.T, u user)) {
		t.Run(name, func(t *testing.T) { test(t, first.in(t)) })
	}

	step("a stalled reader keeps no writer out, and sees one instant", func(t *testing.T, u user) {
		cmd := u.command("pool", "dump", "p")
		pipe, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		out := bufio.NewReader(pipe)
		_, err = out.Peek(1)
		require.NoError(t, err)
		require.NoError(t, pool.Update(t.Context(), func(tx *pm.Tx) error {
			for n := root; n != nil; n = n.Next {
				pm.Set(tx, &n.Value, 7)
			}
			return nil
		}))
		text, err := io.ReadAll(out)
		require.NoError(t, err)
		require.NoError(t, cmd.Wait())
		var all struct{ Objects []json.RawMessage }
		require.NoError(t, json.Unmarshal(text, &all))
		require.Len(t, all.Objects, kept+lost)
		require.Zero(t, bytes.Count(text, []byte(`"Value":7`)))
		require.Equal(t, kept, strings.Count(u.succeeds("pool", "dump", "p", "--root", "main", "--format", "dot"), "Value: 7"))
	})

	step("a closed pipe", func(t *testing.T, u user) {
		r, w, err := os.Pipe()
		require.NoError(t, err)
		require.NoError(t, r.Close())
		var stderr bytes.Buffer
		cmd, temp := u.command("pool", "dump", "p"), t.TempDir()
		cmd.Stdout, cmd.Stderr, cmd.Env = w, &stderr, append(cmd.Env, "TMPDIR="+temp)
		require.EqualError(t, cmd.Run(), "signal: broken pipe")
		require.NoError(t, w.Close())
		require.Empty(t, stderr.String())
		require.NoError(t, os.Remove(temp), "it leaves no file")
	})

	step("mistakes", func(t *testing.T, u user) {
		for want, args := range map[string][]string{
			"use json or dot":  {"dump", "p", "--format", "xml"},
			"disagree":         {"dump", "p", "--format", "dot", "--json"},
			`no root "absent"`: {"dump", "p", "--root", "absent"},
			"--root is empty":  {"dump", "p", "--root="},
			`no pool "a"`:      {"gc", "a"},
			"from 0 to 1h":     {"gc", "p", "--grace", "2h"},
		} {
			require.Contains(t, u.fails(append([]string{"pool"}, args...)...), want)
		}
		require.NoError(t, pool.Update(t.Context(), func(*pm.Tx) error {
			for _, verb := range []string{"dump", "gc"} {
				require.Regexp(t, fmt.Sprintf("process %d holds.*--timeout", os.Getpid()), u.fails("pool", verb, "p", "--timeout", "300ms"))
			}
			return nil
		}))
	})

	step("leaks", func(t *testing.T, u user) {
		total := reach.Amount{Objects: lost, Bytes: 120}
		types := []reach.TypeAmount{{Type: "node", Amount: reach.Amount{Objects: 2, Bytes: 112}}, {Type: "byte", Amount: reach.Amount{Objects: 1, Bytes: 8}}}
		require.Regexp(t, `(?s)is sound.*leaked: 3 objects \(120 B\).*rpcool pool gc p.*node +2 +112 B`, u.succeeds("pool", "check", "p"))
		require.Contains(t, u.succeeds("pool", "gc", "p", "--dry-run", "--grace", "0"), "would free 3 objects")
		check := parse[checkReport](t, u.succeeds("pool", "check", "p", "--json"))
		require.True(t, check.Sound)
		require.Equal(t, total, check.Leaked)
		require.Equal(t, types, check.LeakedTypes)

		// The grace outlasts --timeout, and the delay of the progress line.
		tty, cmd := newTerminal(t), u.command("pool", "gc", "p", "--json", "--grace", "1.2s", "--timeout", "1s")
		cmd.Stderr = tty.device
		out, err := cmd.Output()
		require.NoError(t, err)
		report := parse[collectReport](t, string(out))
		require.Equal(t, total, report.Freed)
		require.Equal(t, types, report.Types)
		tty.await(func(shown string) bool {
			return strings.Contains(shown, "collecting") && strings.HasSuffix(shown, "\r")
		})
		require.Contains(t, u.succeeds("pool", "check", "p"), "leaked: 0 objects")
	})
}
