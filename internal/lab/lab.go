// Package lab runs tests on emulated hardware. It boots a QEMU guest, and runs
// the calling test binary, or another build of it, there as root.
//
//	host    the test that calls Boot
//	guest   the emulated machine, and the copy of the test binary in it
//	tree    the Debian packages that .ci/lab unpacks; the guest has them at /lab
//
// A guest has no network but a Cable, and keeps nothing but what its devices store. Its
// timings mean nothing. It shares the host's caches, so a power cut loses the
// guest's page cache but no store to an NVDIMM, flushed or not.
package lab

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

const (
	guestVariable = "RPCOOL_LAB_GUEST"
	// exitMarker starts the last line that init.sh writes.
	exitMarker = "lab: exit status "
	// patience bounds a guest's life, so it only matters when a test fails.
	patience = 5 * time.Minute
)

// Machine describes a guest. It may be booted any number of times.
type Machine struct {
	Devices []Device
	Setup   string // shell commands that must succeed before the test binary runs
	Binary  string // the test binary, from Build; by default, the calling one
}

// SoftRoCE is a Setup that gives a guest an RDMA device with the address SoftRoCEAddr.
const (
	SoftRoCE = `
		modprobe -a dummy crc32_generic ib_uverbs rdma_rxe
		mkdir -p /etc/libibverbs.d
		cp /lab/etc/libibverbs.d/rxe.driver /etc/libibverbs.d/
		ip link add roce type dummy
		ip address add ` + SoftRoCEAddr + `/24 dev roce
		ip link set roce up
		rdma link add rxe0 type rxe netdev roce
`
	SoftRoCEAddr = "10.1.0.1"
)

// Tags are the Makefile's build tags. A test that builds a program gives them too,
// or every package that imports net is compiled again.
const Tags = "netgo,osusergo"

// Build compiles the tests of the calling package with cgo and the given comma-separated
// build tags, and returns the binary's path. It can use only libraries that the tree has.
func Build(t *testing.T, tags string) string {
	t.Helper()
	locate(t)
	binary := filepath.Join(t.TempDir(), "test")
	build := exec.Command("go", "test", "-c", "-vet=off", "-tags", tags+","+Tags, "-o", binary)
	build.Env = append(os.Environ(), "CGO_ENABLED=1")
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return binary
}

// Device is the arguments that make QEMU emulate something.
type Device []string

// NVDIMM returns persistent memory, which holds zeros at first and keeps its
// bytes from boot to boot until the test ends. A machine can have one, and
// machines that have the same one share it.
func NVDIMM(t *testing.T, sizeBytes int64) Device {
	file := filepath.Join(t.TempDir(), "nvdimm") // QEMU makes it
	return Device{
		"-object", fmt.Sprintf("memory-backend-file,id=nvdimm,share=on,align=2M,size=%d,mem-path=%s", sizeBytes, optionValue(file)),
		"-device", "nvdimm,memdev=nvdimm",
	}
}

// Cable returns the two ends of a network cable. The machine with the first must
// boot first. It is eth0 in each, once virtio_net is loaded.
func Cable(t *testing.T) (first, second Device) {
	dir, err := os.MkdirTemp("", "cable") // t.TempDir can be too long for a socket
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	end := func(server string, n int) Device {
		return Device{
			"-netdev", fmt.Sprintf("stream,id=cable,server=%s,addr.type=unix,addr.path=%s", server, optionValue(filepath.Join(dir, "sock"))),
			"-device", fmt.Sprintf("virtio-net-pci,netdev=cable,romfile=,mac=52:54:00:00:00:%02d", n),
		}
	}
	return end("on", 1), end("off", 2)
}

// InGuest reports whether this process runs in a guest.
func InGuest() bool { return os.Getenv(guestVariable) != "" }

// GuestOnly skips the test unless it runs in a guest.
func GuestOnly(t *testing.T) {
	t.Helper()
	if !InGuest() {
		t.Skip("a system test runs this in a guest")
	}
}

// Guest is a running machine. Its methods are for the goroutine of the test that booted it.
type Guest struct {
	t       *testing.T
	ctx     context.Context
	qemu    *exec.Cmd
	console *bufio.Scanner
}

// Boot starts a guest that runs the test binary with args. The guest is powered
// off when the test ends. Without the tree, the test is skipped, or fails if CI is set.
func (m Machine) Boot(t *testing.T, args ...string) *Guest {
	t.Helper()
	dir := locate(t)
	tree := filepath.Join(dir, "root")
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	qemu := exec.CommandContext(ctx, filepath.Join(dir, "run"), filepath.Join(tree, "usr/bin/qemu-system-x86_64"),
		"-L", filepath.Join(tree, "usr/share/qemu"), "-L", filepath.Join(tree, "usr/share/seabios"),
		"-machine", "q35,nvdimm=on", "-accel", "tcg,thread=multi", "-cpu", "max",
		"-smp", "1,maxcpus=2", // with room for only one processor, QEMU's atomics are not atomic on the host
		"-m", "1G,slots=4,maxmem=8G",
		"-nodefaults", "-no-user-config", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", filepath.Join(dir, "kernel"), "-initrd", filepath.Join(dir, "initrd.cpio"),
		"-append", "console=ttyS0 quiet panic=-1 no_timer_check", // the timer check fails on a busy host
		"-virtfs", share("lab", tree), "-virtfs", share("job", m.writeJob(t, args)))
	for _, d := range m.Devices {
		qemu.Args = append(qemu.Args, d...)
	}
	qemu.Env = append(os.Environ(), "QEMU_MODULE_DIR="+filepath.Join(tree, "usr/lib/x86_64-linux-gnu/qemu"))
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	console, err := qemu.StdoutPipe()
	require.NoError(t, err)
	qemu.Stderr = qemu.Stdout
	require.NoError(t, qemu.Start())
	g := &Guest{t: t, ctx: ctx, qemu: qemu, console: bufio.NewScanner(console)}
	t.Cleanup(g.PowerOff)
	return g
}

// Await returns what follows marker in the next line of output that has it.
// The test fails if the test binary or the guest ends first.
func (g *Guest) Await(marker string) string {
	g.t.Helper()
	for g.relayLine() {
		line := g.console.Text()
		if _, rest, ok := strings.Cut(line, marker); ok {
			return rest
		}
		if strings.Contains(line, exitMarker) {
			g.t.Fatalf("the guest's test binary ended before it wrote %q", marker)
		}
	}
	require.NoError(g.t, g.console.Err())
	require.NoError(g.t, g.ctx.Err(), "the guest did not write %q in %v", marker, patience)
	g.t.Fatalf("the guest stopped before it wrote %q", marker)
	return ""
}

// Wait requires the test binary to exit with status 0, and then cuts the power.
func (g *Guest) Wait() {
	g.t.Helper()
	status := g.Await(exitMarker)
	g.PowerOff()
	require.Equal(g.t, "0", status, "the exit status of the guest's test binary")
}

// PowerOff kills QEMU, so the guest has no warning.
func (g *Guest) PowerOff() {
	if g.qemu.ProcessState != nil {
		return
	}
	_ = g.qemu.Process.Kill() // it may have ended
	for g.relayLine() {
	}
	_ = g.qemu.Wait() // its status only says that it was killed
}

// relayLine copies a line of output to the test's log, and reports whether there was one.
func (g *Guest) relayLine() bool {
	if !g.console.Scan() {
		return false
	}
	_, _ = fmt.Fprintln(g.t.Output(), "|", g.console.Text()) // a test's log cannot fail
	return true
}

// locate returns the directory that .ci/lab fills.
func locate(t *testing.T) string {
	t.Helper()
	mod, err := exec.Command("go", "env", "GOMOD").Output()
	require.NoError(t, err)
	dir := filepath.Join(filepath.Dir(strings.TrimSpace(string(mod))), "bin", "lab")
	if _, err := os.Stat(filepath.Join(dir, "stamp")); err != nil {
		proctest.Lacks(t, "QEMU and its kernel are missing (%v); run .ci/lab to fetch them", err)
	}
	return dir
}

// writeJob returns a directory with the test binary and the two scripts that init.sh runs.
func (m Machine) writeJob(t *testing.T, args []string) string {
	t.Helper()
	run := "CI=1 " + guestVariable + "=1 exec /job/test"
	for _, a := range args {
		run += " '" + strings.ReplaceAll(a, "'", `'\''`) + "'"
	}
	binary, err := os.ReadFile(cmp.Or(m.Binary, "/proc/self/exe"))
	require.NoError(t, err)
	dir := t.TempDir()
	for name, content := range map[string][]byte{"test": binary, "setup": []byte(m.Setup), "run": []byte(run)} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o755))
	}
	return dir
}

// share describes a directory of the host that the guest can mount read-only.
func share(tag, dir string) string {
	return "local,security_model=none,readonly=on,multidevs=remap,mount_tag=" + tag + ",path=" + optionValue(dir)
}

func optionValue(s string) string { return strings.ReplaceAll(s, ",", ",,") }
