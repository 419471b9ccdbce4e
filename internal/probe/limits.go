package probe

import (
	"fmt"
	"io/fs"
	"runtime"
	"strconv"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/spin"
)

// limit finds a lack if the resource's limit is below enough.
func (l lack) limit(name string, resource int, enough uint64, format func(uint64) string) Finding {
	var r unix.Rlimit
	if err := unix.Getrlimit(resource, &r); err != nil || r.Cur == unix.RLIM_INFINITY {
		return l.judge(name, "unlimited", err)
	}
	return l.unless(r.Cur >= enough, name, format(r.Cur))
}

func addressSpace() Finding {
	return lack{Lacking, "The window counts as 20 TiB, so a program has only what is left, if anything.",
		"Run `ulimit -v unlimited`, and bound memory with a cgroup.",
	}.limit("address-space", unix.RLIMIT_AS, 21<<40, humanize.IBytes)
}

func fileSize() Finding {
	return lack{Lacking, "A heap or a pool that may grow past this cannot be made, although its file is sparse.",
		"Run `ulimit -f unlimited`, or set LimitFSIZE=infinity in the unit.",
	}.limit("file-size", unix.RLIMIT_FSIZE, unix.RLIM_INFINITY, humanize.IBytes)
}

// openFiles sees what a daemon would: Go raises the soft limit to the hard one.
func openFiles() Finding {
	return lack{Lacking, "A daemon takes three for each connection, and lets one user have three quarters: under 2,000 connections.",
		"Raise `ulimit -Hn`, or LimitNOFILE in the unit, to 65536 or more.",
	}.limit("open-files", unix.RLIMIT_NOFILE, 8000, func(n uint64) string { return fmt.Sprint(n) })
}

func lockedMemory() Finding {
	return lack{Lacking, "Without CAP_IPC_LOCK, this bounds connections over RDMA, which lock 208 KiB or more each. Nothing else locks memory.",
		"For RDMA, raise `ulimit -l`, or set LimitMEMLOCK=infinity in the unit.",
	}.limit("locked-memory", unix.RLIMIT_MEMLOCK, 64<<20, humanize.IBytes)
}

func mapCount(root fs.FS) Finding {
	const kernelDefault = 65530
	text := read(root, "proc/sys/vm/max_map_count")
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		text = "cannot read /proc/sys/vm/max_map_count"
	}
	return lack{Lacking, "Each heap and each seal takes mappings, so a busy process may fail to dial or to seal.",
		"Run `sysctl vm.max_map_count=1048576`.",
	}.unless(err == nil && n >= kernelDefault, "max-map-count", text)
}

func cores() Finding {
	usable := min(runtime.GOMAXPROCS(0), runtime.NumCPU())
	found := fmt.Sprintf("%d usable; calls spin on up to %d", usable, spin.Cores())
	if usable == 1 {
		found = "1 usable"
	} else if spin.Cores() == 0 {
		found = "a CPU quota of one core or less"
	}
	return lack{Lacking, "Calls do not spin, so each costs a wake-up: tens of microseconds, in place of under one.",
		"Give each program two cores or more, in its affinity, its CPU quota and GOMAXPROCS.",
	}.unless(spin.Cores() > 0, "cores", found)
}
