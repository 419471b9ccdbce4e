package main

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
)

func TestStatusReportsALiveDaemon(t *testing.T) {
	u := newUser(t)
	d := u.startDaemon()
	require.NotContains(t, u.succeeds("status", "--json"), "null")
	_, heap := u.listen("shop/cart")
	_, err := heap.File.WriteAt([]byte{1}, 0)
	require.NoError(t, err)

	out := u.succeeds("status", "--json")
	require.NotContains(t, out, "null")
	var status control.Status
	require.NoError(t, json.Unmarshal([]byte(out), &status))
	require.Equal(t, d.Pid(), status.PID)
	require.Len(t, status.Channels, 1)
	require.Equal(t, os.Getpid(), status.Channels[0].Server.PID)
	require.Len(t, status.Heaps, 1)
	require.EqualValues(t, heap.Range.Base, status.Heaps[0].Address)
	require.NotZero(t, status.Bytes)
	require.Contains(t, u.succeeds("status"), "shop/cart")
}

func TestStatusGivesUpOnAStoppedDaemon(t *testing.T) {
	u := newUser(t)
	d := u.startDaemon()
	d.Pause()
	require.Contains(t, u.fails("status", "--timeout", "100ms"), "did not answer in 100ms")
	d.Resume()
	u.succeeds("status")
}

func TestTables(t *testing.T) {
	var out strings.Builder
	require.NoError(t, writeTables(&out, &control.Status{
		Protocol: 1, PID: 7, Bytes: 8192, Users: []control.UserStatus{{UID: 1000, Mapped: 1 << 30, Quota: 4 << 30}},
		Channels: []control.ChannelStatus{{Name: "shop/cart", Server: control.Peer{PID: 8, UID: 1000}, Access: control.Access{Groups: []uint32{50}},
			Methods: []control.Method{{Name: "Sum", Isolation: "isolated"}, {Name: "a\nb", Isolation: "trusted"}}}},
		Connections: []control.ConnectionStatus{{ID: 1, Channel: "shop/cart", Client: control.Peer{PID: 9, UID: 1000}, Heap: 0x410000200000}},
		Heaps:       []control.HeapStatus{{Address: 0x410000200000, Channel: "shop/cart", Reserved: 1 << 30, Bytes: 8192}},
		Pools: []control.PoolStatus{
			{Name: "shop/orders", UUID: "0a", Durability: "disk-sync", UID: 1000, GID: 100, Perm: 0o640, Bytes: 2 << 20, LogBytes: 512 << 10, Openers: []control.Peer{{PID: 8}}},
			{Name: "5f3a", UUID: "00", Durability: "disk-sync", Problem: "no manifest"},
		},
	}))
	require.Equal(t, `daemon ready: pid 7, protocol 1
channels 1, connections 1, heaps 1, memory 8.0 KiB, pools 2

CHANNEL    SERVER PID  UID   HEAP     ADMITS                      METHODS
shop/cart  8           1000  private  the same user, groups [50]  Sum (isolated), a\nb (trusted)

CONNECTION  CHANNEL    CLIENT PID  UID   HEAP            CONFINED
1           shop/cart  9           1000  0x410000200000  false

HEAP            CHANNEL    MEMORY   RESERVED
0x410000200000  shop/cart  8.0 KiB  1.0 GiB

POOL         DURABILITY  UID   GID  MODE  DATA     LOGS     OPENERS  STATE
shop/orders  disk-sync   1000  100  0640  2.0 MiB  512 KiB  1        ok
5f3a         -           -     -    -     0 B      0 B      0        out of service; see `+"`rpcool pool info`\n"+`
USER  RESERVED  QUOTA
1000  1.0 GiB   4.0 GiB
`, out.String())
}
