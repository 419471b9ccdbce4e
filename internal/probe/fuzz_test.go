package probe

import (
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

// FuzzKernelFiles puts one text in every file. A probe must find nothing that the text does not have.
func FuzzKernelFiles(f *testing.F) {
	for _, text := range []string{"", "1\n", "65530\n", "99999999999999999999x", "4: ACTIVE\n", "flags\t: clwb\n"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		root := fstest.MapFS{}
		for _, name := range []string{
			"proc/cpuinfo", "proc/sys/vm/max_map_count", "sys/block/pmem0/queue/dax", "sys/block/pmem0/size",
			"sys/class/infiniband/a/ports/1/state", "sys/class/infiniband/a/ports/1/link_layer",
		} {
			root[name] = &fstest.MapFile{Data: []byte(text)}
		}
		for _, c := range []struct {
			probe func(fs.FS) Finding
			has   bool
		}{
			{cacheFlush, strings.Contains(text, "clwb")},
			{daxDevices, strings.TrimSpace(text) == "1"},
			{rdmaAdapters, strings.Contains(text, ": ACTIVE")},
			{mapCount, len(text) >= 5 && strings.Trim(strings.TrimSpace(text), "0123456789") == ""},
		} {
			found := c.probe(root)
			require.NotEmpty(t, found.Found, found.Name)
			require.True(t, found.State == Lacking || found.State == OK && c.has, "%+v", found)
		}
	})
}
