//go:build system

package clustertest

import (
	"errors"
	"fmt"
	"net/netip"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/lab"
)

// cluster is etcd and hosts on a network with no way out.
type cluster struct {
	t       *testing.T
	name    string // of the image and the network; the containers' names start with it
	dir     string // mounted in every container
	lastIP  netip.Addr
	members []string // etcd's addresses
	admin   *remote
	history history
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{t: t, name: buildImages(t), dir: t.TempDir()}
	t.Setenv("CGO_ENABLED", "0")
	binary := filepath.Join(c.dir, "test")
	mustRun(t, "go", "test", "-c", "-vet=off", "-tags=system,"+lab.Tags, "-o", binary, ".")
	require.NoError(t, errors.Join(os.Chmod(c.dir, 0o755), os.Chmod(binary, 0o755)))
	for role := range roles {
		require.NoError(t, os.Symlink("test", filepath.Join(c.dir, role)))
	}

	// Docker finds a free subnet, but fixes addresses only in one that it was given.
	docker(t, "network", "create", "--internal", c.name)
	subnet, err := run("docker", "network", "inspect", "--format={{(index .IPAM.Config 0).Subnet}}", c.name)
	docker(t, "network", "rm", c.name)
	require.NoError(t, err)
	docker(t, "network", "create", "--internal", "--subnet", subnet, c.name)
	dockerAtEnd(t, "network", "rm", c.name)
	c.lastIP = netip.MustParsePrefix(subnet).Addr().Next() // the gateway's

	c.members = []string{c.newIP(), c.newIP(), c.newIP()}
	writeSecrets(t, c.dir, c.members)
	for i, ip := range c.members {
		docker(t, "start", c.create(fmt.Sprint("etcd", i), ip, mounted+"etcd", append([]string{ip}, c.members...)...))
	}
	c.admin = attach(t, "start", "--attach", "--interactive", c.create("admin", c.newIP(), mounted+"admin", c.members...))
	c.etcdLeader()
	require.NoError(t, c.admin.order("Secure", true, nil))
	return c
}

func (c *cluster) newIP() string {
	c.lastIP = c.lastIP.Next()
	return c.lastIP.String()
}

// create returns the name of a container that is yet to be started.
func (c *cluster) create(label, ip, program string, args ...string) string {
	t, name := c.t, c.name+"-"+label
	docker(t, append([]string{
		"create", "--interactive", "--name", name, "--network", c.name, "--ip", ip, "--cap-drop=ALL", "--read-only",
		"--volume", c.dir + ":" + mounted + ":ro", "--volume=/run/rpcool", "--volume", state, "--entrypoint", program, c.name,
	}, args...)...)
	dockerAtEnd(t, "rm", "--force", "--volumes", name)
	t.Cleanup(func() {
		if t.Failed() && label != "admin" { // whose output is its answers
			t.Logf("%s:\n%s", label, logs(name))
		}
	})
	return name
}

// daemonArgs may be followed by a flag that it has: the last one counts.
func (c *cluster) daemonArgs(label string, more ...string) []string {
	return slices.Concat([]string{
		"daemon", "--etcd", strings.Join(endpoints(c.members), ","), "--etcd-prefix", prefix,
		"--etcd-ca", mounted + "ca.crt", "--etcd-cert", mounted + "client.crt", "--etcd-key", mounted + "client.key",
		"--etcd-user", etcdUser, "--etcd-password-file", mounted + "password",
		"--lease=2s", "--host-name", label, "--fence", mounted + "fence", "--fence-after=1s",
		"--process-quota=64TiB", "--user-quota=64TiB", // more than the window, which a sweep fills
	}, more)
}

// etcdLeader waits until every member is up, and returns the leader's container.
func (c *cluster) etcdLeader() string {
	var leader int
	await(c.t, func() error { return c.admin.order("Leader", true, &leader) })
	return fmt.Sprint(c.name, "-etcd", leader)
}

// remote is the test's end of an Agent or the Admin.
type remote struct{ orders *rpc.Client }

// attach runs a docker command whose standard streams reach a role.
func attach(t *testing.T, args ...string) *remote {
	cmd := exec.Command("docker", args...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	require.NoError(t, errors.Join(inErr, outErr, cmd.Start()))
	t.Cleanup(func() {
		_, _ = cmd.Process.Kill(), cmd.Wait() // it may have ended with its container
		if t.Failed() && stderr.Len() > 0 {
			t.Logf("%s:\n%s", args, &stderr)
		}
	})
	return &remote{rpc.NewClient(pipes{out, in})}
}

func (r *remote) order(method string, arg, reply any) error {
	select {
	case call := <-r.orders.Go("Role."+method, arg, reply, nil).Done:
		return call.Error
	case <-time.After(patience):
		return fmt.Errorf("%s: no answer in %v", method, patience)
	}
}
