package main

import (
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestProgress(t *testing.T) {
	t.Setenv("TERM", "xterm")
	r, w, err := os.Pipe()
	require.NoError(t, err)
	piped := startProgress(w, "piped")

	tty := newTerminal(t)
	startProgress(tty.device, "quick").stop()
	p := startProgress(tty.device, "copying")
	shows := func(line string) {
		tty.await(func(shown string) bool { return strings.HasSuffix(shown, "\r"+line) })
	}
	p.set(1<<20, 4<<20)
	shows("copying: 1.0 MiB of 4.0 MiB (25%)")
	p.set(2<<20, 0)
	shows("copying: 2.0 MiB")
	tty.resize(11, 24)
	shows("copying: …")
	p.stop()
	p.stop()
	shows("")
	tty.mu.Lock()
	defer tty.mu.Unlock()
	require.True(t, strings.HasPrefix(tty.written.String(), "\r"+eraseLine+"copying"), "quick work shows nothing")

	piped.stop()
	require.NoError(t, w.Close())
	text, err := io.ReadAll(r)
	require.NoError(t, err)
	require.NoError(t, r.Close())
	require.Empty(t, text)
}
