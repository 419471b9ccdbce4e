package cxxtest

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/gen"
	"example.com/rpcool/internal/proctest"
)

// dir has the library, the headers and the programs.
var dir string

func TestMain(m *testing.M) {
	var err error
	if dir, err = os.MkdirTemp("", "rpcool-cxx"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	m.Run()
}

const (
	strict = "-O0 -Wall -Wextra -pedantic -Werror -I$D "
	cc     = "gcc -std=c11 " + strict
	cxx    = "g++ -std=c++17 " + strict
	cflags = " $(pkg-config --cflags rpcool)"
	link   = " $(pkg-config --cflags --libs rpcool) -pthread -Wl,-rpath,$D/lib"
)

func shell(script string) (string, error) {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Env = append(os.Environ(), "D="+dir, "PKG_CONFIG_PATH="+dir+"/lib/pkgconfig", "LC_ALL=C")
	return proctest.Run(cmd)
}

func generate(pkg string) error {
	h, err := gen.Generate(context.Background(), gen.Options{}, pkg)
	if err != nil {
		return err
	}
	path := filepath.Join(dir, h.Name+".h")
	return errors.Join(os.WriteFile(path, h.C, 0o644), os.WriteFile(path+"pp", h.CXX, 0o644))
}

var build = sync.OnceValue(func() error {
	// So that the go command, which keeps results, sees what other programs read for these tests.
	for _, source := range []string{"testdata", "../../librpcool", "../foreign", "../../examples/cxx/teller", "../../examples/cxx/banker"} {
		if _, err := os.ReadDir(source); err != nil {
			return err
		}
	}
	for _, pkg := range []string{"../gen/testdata/zoo", "../gen/testdata/stale", "../../examples/cxx/bank"} {
		if err := generate(pkg); err != nil {
			return err
		}
	}
	_, err := shell(strings.Join([]string{
		"make -C ../.. lib PREFIX=$D",
		"go build -o $D/ ../../examples/cxx/banker",
		cxx + "-fPIE -pie -o $D/scenes testdata/scenes.cpp" + link,
		cc + "-fno-pie -no-pie -o $D/plain testdata/plain.c" + link,
		cxx + "-o $D/teller ../../examples/cxx/teller/teller.cpp" + link,
	}, "\n"))
	return err
})

func needPrograms(t *testing.T) {
	t.Helper()
	proctest.NeedPrograms(t, "gcc", "g++", "make", "pkg-config")
	require.NoError(t, build())
}

func command(t *testing.T, program string, args ...string) *exec.Cmd {
	return exec.CommandContext(proctest.Bounded(t), filepath.Join(dir, program), args...)
}

func succeeds(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := command(t, program, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func fails(t *testing.T, program string, args ...string) string {
	t.Helper()
	cmd := command(t, program, args...)
	out, _ := cmd.CombinedOutput()
	require.Equal(t, 1, cmd.ProcessState.ExitCode(), "%s", out)
	return string(out)
}

// start returns once the program has printed a line. Its input stays open.
func start(t *testing.T, program string, args ...string) (kill func()) {
	t.Helper()
	p := proctest.Start(t, exec.Command(filepath.Join(dir, program), args...))
	t.Cleanup(p.Kill)
	p.Line()
	return p.Kill
}
