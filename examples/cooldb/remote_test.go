package main

import (
	"context"
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/twohosts"
	"example.com/rpcool/rpcool"
)

var rdmaIP = flag.String("rdma-ip", "", "an address that has verbs, which the test then requires")

func TestAServerOnAnotherHost(t *testing.T) {
	dir := proctest.SocketDir(t)
	ip, want := net.IPv4(127, 0, 0, 1), rpcool.TCP
	if *rdmaIP != "" {
		ip, want = net.ParseIP(*rdmaIP), rpcool.RDMA
	}
	cfg, err := twohosts.NewTLS(ip)
	require.NoError(t, err)
	hosts, err := twohosts.Start(t.Context(), dir, ip, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, hosts.Close()) })

	t.Setenv("RPCOOL_SOCKET", hosts.Server.Socket)
	proctest.Spawn(t, "serve")
	t.Setenv("RPCOOL_SOCKET", hosts.Client.Socket)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	conn, err := rpcool.Dial(ctx, channel, rpcool.WaitForServer())
	require.NoError(t, err)
	require.Equal(t, want, conn.Transport())
	require.NoError(t, conn.Close())

	var items []string
	for i := range 5000 {
		items = append(items, fmt.Sprintf(`{"id":%d,"name":"user %[1]d"}`, i))
	}
	doc, path := "["+strings.Join(items, ",")+"]", filepath.Join(dir, "in.json")
	require.NoError(t, os.WriteFile(path, []byte(doc), 0o600))
	do := func(args ...string) string {
		var out strings.Builder
		require.NoError(t, run(ctx, args, &out))
		return out.String()
	}
	do("load", "users", path)
	require.Equal(t, doc+"\n", do("get", "users"))
	require.Contains(t, do("search", "*.name", "user 4321"), "\t4321.name\n")
	require.ErrorIs(t, run(ctx, []string{"get", "none"}, nil), rpcool.NotFound)
}
