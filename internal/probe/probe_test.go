package probe

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/proctest"
)

func TestKernelFiles(t *testing.T) {
	const dax, port = "sys/bus/dax/devices/", "sys/class/infiniband/mlx5_0/ports/"
	type tree = map[string]string
	for _, c := range []struct {
		probe func(fs.FS) Finding
		files tree
		state State
		found string
	}{
		{cacheFlush, tree{"proc/cpuinfo": "flags\t: fpu clflush clflushopt clwb\nclflush size\t: 64\n"}, OK, "clwb, clflushopt, clflush"},
		{cacheFlush, tree{"proc/cpuinfo": "flags\t: fpu clflush\n"}, Lacking, "clflush"},
		{daxDevices, nil, Lacking, "none"},
		{daxDevices, tree{
			dax + "dax0.0/size": "1073741824\n", dax + "dax0.0/driver": "../../drivers/device_dax",
			dax + "dax0.1/size": "0\n", dax + "dax0.1/driver": "../../drivers/device_dax",
			"sys/block/pmem0/queue/dax": "1\n", "sys/block/pmem0/size": "4194304\n",
		}, OK, "/dev/dax0.0 (1.0 GiB, for --pod-device), /dev/pmem0 (2.0 GiB, for --data, mounted -o dax)"},
		{daxDevices, tree{
			dax + "dax0.0/size": "1073741824\n", dax + "dax0.0/driver": "../../drivers/kmem",
			"sys/block/vda/queue/dax": "0\n", "sys/block/vda/size": "4194304\n",
		}, Lacking, "none"},
		{rdmaAdapters, nil, Lacking, "none"},
		{rdmaAdapters, tree{port + "1/state": "1: DOWN\n", port + "1/link_layer": "Ethernet\n"}, Lacking, "mlx5_0 port 1 (Ethernet, down)"},
		{rdmaAdapters, tree{
			port + "1/state": "4: ACTIVE\n", port + "1/link_layer": "InfiniBand\n", port + "2/state": "1: DOWN\n", port + "2/link_layer": "Ethernet\n",
		}, OK, "mlx5_0 port 1 (InfiniBand, active), mlx5_0 port 2 (Ethernet, down)"},
		{mapCount, tree{"proc/sys/vm/max_map_count": "65530\n"}, OK, "65530"},
		{mapCount, tree{"proc/sys/vm/max_map_count": "1000\n"}, Lacking, "1000"},
		{mapCount, nil, Lacking, "cannot read /proc/sys/vm/max_map_count"},
	} {
		root := fstest.MapFS{}
		for name, text := range c.files {
			if root[name] = (&fstest.MapFile{Data: []byte(text)}); filepath.Base(name) == "driver" {
				root[name].Mode = fs.ModeSymlink
			}
		}
		f := c.probe(root)
		require.Equal(t, c.found, f.Found)
		require.Equal(t, c.state, f.State, f.Found)
	}
}

func TestDataDirectory(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	for data, want := range map[string]string{"": "no data directory", file: "not a directory", file + "/below": "not a directory"} {
		f := dataDirectory(data)
		require.Equal(t, Lacking, f.State)
		require.Contains(t, f.Found, want)
	}

	var shm unix.Statfs_t
	if unix.Statfs("/dev/shm", &shm) != nil || shm.Type != unix.TMPFS_MAGIC {
		proctest.Lacks(t, "/dev/shm is not a tmpfs")
	}
	dir, err := os.MkdirTemp("/dev/shm", "rpcool")
	require.NoError(t, err)
	f := dataDirectory(dir + "/not/yet/")
	require.NoError(t, os.Remove(dir), "it must still be empty")
	require.Equal(t, Lacking, f.State)
	require.Contains(t, f.Found, "is in memory, not on DAX; pools are process-crash")
}
