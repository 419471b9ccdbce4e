package soak_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/proctest"
)

// figure is a resource at a rest. It is flat if it can come back to within slack of its early peak.
type figure struct {
	owner, name  string
	value, slack int
}

func (s *soak) measure() (figures []figure) {
	var owner string
	add := func(name string, value, slack int) { figures = append(figures, figure{owner, name, value, slack}) }
	for _, id := range s.actors(func(a actor) bool { return a.steady }) {
		p := s.procs[id]
		owner = cast[id].name
		p.Send("measure")
		var goroutines, heapKiB int
		_, err := fmt.Sscan(s.line(id), &goroutines, &heapKiB)
		require.NoError(s.t, err)
		proc := func(file string) []byte { return proctest.Must(os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.Pid(), file))) }
		// A process's share of the pools varies with their size, their tiers and who has touched them.
		add("Pss KiB", field(proc("smaps_rollup"), "Pss:"), 48<<10)
		add("anonymous KiB", field(proc("smaps_rollup"), "Pss_Anon:"), 12<<10)
		add("Go heap KiB", heapKiB, 2<<10)
		add("descriptors", len(proctest.Descriptors(p.Pid())), 48)
		add("mappings", bytes.Count(proc("maps"), []byte("\n")), 64)
		add("goroutines", goroutines, 32)
		add("threads", field(proc("status"), "Threads:"), 32) // Go keeps as many as it ever needed at once
	}
	for h := range hostCount {
		st, reserved := s.status(h), uint64(0)
		for _, heap := range st.Heaps {
			reserved += heap.Reserved
		}
		for _, pool := range st.Pools {
			reserved += pool.Reserved
		}
		owner = "host " + h.String()
		add("connections", len(st.Connections), 8)
		add("addresses GiB", int(reserved>>30), 8)
		files, used := usage(s.path(h.String()), s.path(h.String()+"-slow"))
		add("files", files, 64)
		add("storage MiB", int(used>>20), 256)
	}
	owner = "etcd"
	keys := func(prefix string) int {
		return int(proctest.Must(s.etcd.Get(proctest.Bounded(s.t), prefix, clientv3.WithPrefix(), clientv3.WithCountOnly())).Count)
	}
	add("keys", keys("/rpcool/")-keys("/rpcool/v1/pods/rack/extents/")-keys("/rpcool/v1/extents/"), 0)
	add("extents of the window", keys("/rpcool/v1/extents/"), 16)
	add("extents of the device", keys("/rpcool/v1/pods/rack/extents/"), 32)
	return figures
}

// field returns the number after a label in a file of /proc.
func field(text []byte, label string) (n int) {
	_, rest, _ := strings.Cut(string(text), "\n"+label)
	proctest.Must(fmt.Sscan(rest, &n))
	return n
}

func usage(dirs ...string) (files int, bytes int64) {
	for _, dir := range dirs {
		_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
			if err != nil {
				return nil // it has been removed meanwhile
			}
			if info, err := entry.Info(); err == nil {
				files, bytes = files+1, bytes+512*info.Sys().(*syscall.Stat_t).Blocks
			}
			return nil
		})
	}
	return files, bytes
}

func (s *soak) status(h host) *control.Status {
	ctx := proctest.Bounded(s.t)
	session, err := control.Open(ctx, s.socket(h))
	var st *control.Status
	if err == nil {
		st, err = session.Status(ctx)
		closing(&err, session)
	}
	if err != nil {
		s.fail([]int{int(h)}, "the status of host %v: %v", h, err)
	}
	return st
}

// grown lists the figures that are not flat, and whose they are.
func (s *soak) grown(early, now []figure) (problems []string, owners []int) {
	for i, f := range now {
		if f.value > early[i].value+f.slack {
			problems = append(problems, fmt.Sprintf("%s: %s went from %d to %d", f.owner, f.name, early[i].value, f.value))
			owners = append(owners, s.actors(func(a actor) bool { return a.name == f.owner })...)
		}
	}
	return problems, owners
}

// table has a line for each owner, with the values of each figure in the samples.
func table(samples ...[]figure) string {
	var b strings.Builder
	for i, f := range samples[0] {
		if i == 0 || f.owner != samples[0][i-1].owner {
			fmt.Fprintf(&b, "\n%-16s", f.owner)
		}
		var values []string
		for _, sample := range samples {
			values = append(values, fmt.Sprint(sample[i].value))
		}
		fmt.Fprintf(&b, " %s %s;", f.name, strings.Join(values, " > "))
	}
	return b.String()
}
