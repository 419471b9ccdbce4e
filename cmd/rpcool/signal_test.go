package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

// The fence program would inherit that.
func TestTheDaemonDoesNotIgnoreSIGPIPE(t *testing.T) {
	d := newUser(t).startDaemon()
	status := proctest.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Pid())))
	_, rest, _ := strings.Cut(string(status), "SigIgn:")
	require.Zero(t, proctest.Must(strconv.ParseUint(strings.Fields(rest)[0], 16, 64))&(1<<(syscall.SIGPIPE-1)))
}
