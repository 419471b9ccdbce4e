//go:build system

package rpcool_test

import (
	"strings"
	"testing"

	"example.com/rpcool/internal/lab"
)

func TestSystemConformanceOverRDMA(t *testing.T) {
	guest := lab.Machine{Setup: lab.SoftRoCE, Binary: lab.Build(t, "verbs")}.Boot(t,
		"-wire=rdma", "-wire-ip="+lab.SoftRoCEAddr, "-test.v", "-test.run=^("+strings.Join(conformance, "|")+")$")
	guest.Await("--- PASS: TestTransportIsReported")
	guest.Wait()
}
