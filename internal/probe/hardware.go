package probe

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/verbs"
)

func cacheFlush(root fs.FS) Finding {
	words := strings.Fields(read(root, "proc/cpuinfo"))
	have := slices.DeleteFunc([]string{"clwb", "clflushopt", "clflush"}, func(name string) bool { return !slices.Contains(words, name) })
	return lack{Lacking, "Commits to cache-flush pools are slower, since each flush evicts its line. Other pools do not flush.",
		"For persistent memory, use a processor with CLWB.",
	}.unless(slices.Contains(have, "clwb"), "cache-flush", list(have))
}

func list(items []string) string { return cmp.Or(strings.Join(items, ", "), "none") }

// glob returns the paths that match a pattern that is known to be well formed.
func glob(root fs.FS, pattern string) []string {
	paths, _ := fs.Glob(root, pattern)
	return paths
}

func daxDevices(root fs.FS) Finding {
	var devices []string
	add := func(dir, use string, unitBytes uint64) {
		// Each region has a device of size 0, from which others are made.
		if size, _ := strconv.ParseUint(read(root, dir+"/size"), 10, 64); size > 0 {
			devices = append(devices, fmt.Sprintf("/dev/%s (%s, %s)", path.Base(dir), humanize.IBytes(size*unitBytes), use))
		}
	}
	for _, dir := range glob(root, "sys/bus/dax/devices/*") {
		// The driver kmem makes ordinary memory of a device, which then cannot be opened.
		if driver, _ := fs.ReadLink(root, dir+"/driver"); path.Base(driver) == "device_dax" {
			add(dir, "for --pod-device", 1)
		}
	}
	for _, dir := range glob(root, "sys/block/*") {
		if read(root, dir+"/queue/dax") == "1" {
			add(dir, "for --data, mounted -o dax", 512)
		}
	}
	return lack{Lacking, "No pool can be made durable by cache flushes alone, and a pod has only a file to share.",
		"If the host has persistent or CXL memory, set it up with ndctl or daxctl.",
	}.unless(len(devices) > 0, "dax-devices", list(devices))
}

func dataDirectory(data string) Finding {
	const name = "data-directory"
	switch mode, err := durability(data); {
	case err != nil:
		return lack{Lacking, "A daemon of this user may be unable to keep pools there.",
			"Run this as the daemon's user, with a --data that it can write on ext4, XFS or tmpfs.",
		}.judge(name, "", err)
	case mode == media.ProcessCrash:
		return lack{Lacking, "Pools outlast any process, but not a reboot.", "Put --data on a disk, or on DAX."}.
			unless(false, name, fmt.Sprintf("%s is in memory, not on DAX; pools are %v", data, mode))
	case mode == media.CacheFlush:
		return Finding{Name: name, State: OK, Found: fmt.Sprintf("%s is on DAX; pools are %v", data, mode)}
	default:
		return Finding{Name: name, State: OK, Found: fmt.Sprintf("%s is on a disk, not on DAX; pools are %v", data, mode)}
	}
}

// durability returns the mode that pools would get in data. It tries a file
// that has no name, in the nearest directory that exists.
func durability(data string) (_ media.Mode, err error) {
	if data == "" {
		return 0, errors.New("no data directory is set")
	}
	f, err := os.OpenFile(data, unix.O_TMPFILE|os.O_RDWR, 0o600)
	if errors.Is(err, unix.EOPNOTSUPP) { // as on NFS, or overlayfs before Linux 6.10
		if f, err = os.CreateTemp(data, ".rpcool-doctor"); err == nil {
			_ = os.Remove(f.Name()) // it only wastes a page
		}
	}
	if parent := filepath.Dir(filepath.Clean(data)); errors.Is(err, fs.ErrNotExist) && parent != data {
		return durability(parent)
	} else if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if err := (media.OS{File: f}).Reserve(0, mem.PageBytes); err != nil {
		return 0, err
	}
	return media.Choose(f, media.Auto)
}

const overTCP = "Calls to hosts that share no memory go over TCP."

func rdmaAdapters(root fs.FS) Finding {
	var ports []string
	active := false
	for _, dir := range glob(root, "sys/class/infiniband/*/ports/*") {
		_, state, _ := strings.Cut(read(root, dir+"/state"), ": ") // as in "4: ACTIVE"
		active = active || state == "ACTIVE"
		adapter := path.Base(path.Dir(path.Dir(dir)))
		ports = append(ports, fmt.Sprintf("%s port %s (%s, %s)", adapter, path.Base(dir), read(root, dir+"/link_layer"), strings.ToLower(state)))
	}
	return lack{Lacking, overTCP, "If the host has an adapter, load its driver and bring a port up; see `rdma link`."}.
		unless(active, "rdma-adapters", list(ports))
}

func rdmaVerbs() Finding {
	l := lack{Lacking, overTCP, "Install the adapter's libibverbs provider, and grant access to /dev/infiniband."}
	if !HasVerbs() {
		l.effect = "In programs that are built as this one is, calls to hosts that share no memory go over TCP."
		l.remedy = "Install libibverbs-dev, and build with CGO_ENABLED=1 and -tags verbs."
	}
	return l.judge("rdma-verbs", "this build has verbs, and can open an active port", verbs.Available())
}

// HasVerbs reports whether this program was built for RDMA.
func HasVerbs() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.ContainsFunc(info.Settings, func(s debug.BuildSetting) bool {
		return s.Key == "-tags" && slices.Contains(strings.Split(s.Value, ","), "verbs")
	})
}
