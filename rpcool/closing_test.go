package rpcool_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
)

// It is for the race detector: what follows the daemon must not use files that Close has closed.
func TestCloseMeetsARestart(t *testing.T) {
	d, data := startDaemon(t)
	for range short.Pick(3, 1) {
		var servers []*rpcool.Server
		for i := range 60 {
			servers = append(servers, must(rpcool.Listen(bounded(t), fmt.Sprint("closing/", i), rpcool.WithSharedHeap())))
		}
		d.kill()
		d = restartDaemon(t, data)
		for _, s := range servers {
			require.NoError(t, s.Close())
			time.Sleep(time.Millisecond)
		}
		require.Eventually(t, func() bool { return len(status(t).Heaps) == 0 }, patience, 5*time.Millisecond)
	}
}
