//go:build system

package verbs_test

import (
	"testing"

	"example.com/rpcool/internal/lab"
)

// twoAdapters adds two devices with a link between them, which TestGuestCutLink cuts. A
// device's packets to itself pass no link. The tests give up root, so they get a tc that has it.
const twoAdapters = `
	modprobe -a veth sch_netem sch_tbf
	echo 1 >/proc/sys/net/ipv4/conf/all/accept_local
	/lab/bin/ip link add end1 type veth peer name end2
	for n in 1 2; do
		ip address add 10.2.0.$n/24 dev end$n
		ip link set end$n up
		rdma link add rxe$n type rxe netdev end$n
	done
	cp /lab/sbin/tc /tmp/tc
	chmod u+s /tmp/tc
`

// TestSystemVerbs runs the tests under the tag verbs on Soft-RoCE.
func TestSystemVerbs(t *testing.T) {
	guest := lab.Machine{Setup: lab.SoftRoCE + twoAdapters, Binary: lab.Build(t, "verbs")}.Boot(t, "-test.v", "-test.run=^TestGuest", "-test.timeout=3m")
	guest.Await("--- PASS: TestGuest")
	guest.Wait()
}
