//go:build verbs

package verbs

/*
#include <infiniband/verbs.h>

// ibv_query_port is a macro.
static int query_port(struct ibv_context *c, uint8_t port, struct ibv_port_attr *a) {
	return ibv_query_port(c, port, a);
}
*/
import "C"

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"example.com/rpcool/internal/errs"
)

// port is an active port of an open device, and one of its addresses.
type port struct {
	device *C.struct_ibv_context
	attr   C.struct_ibv_port_attr
	entry  C.struct_ibv_gid_entry
	gid    gid
	rank   int
}

// Available returns nil if there is a device with an active port, or else errs.Unsupported.
func Available() error {
	p, err := openPort(netip.Addr{})
	if err != nil {
		return errs.Unsupported.Errorf("%w", err)
	}
	C.ibv_close_device(p.device)
	return nil
}

// openPort opens the device whose address ranks best for local.
func openPort(local netip.Addr) (best port, failure error) {
	var n C.int
	list := C.ibv_get_device_list(&n)
	if list != nil {
		defer C.ibv_free_device_list(list)
	}
	if list == nil || n == 0 {
		return best, errors.New("this host has no RDMA device")
	}
	for _, d := range unsafe.Slice(list, n) {
		if d.transport_type != C.IBV_TRANSPORT_IB { // iWARP connects only through rdma_cm, and EFA has no reliable connections
			failure = cmp.Or(failure, fmt.Errorf("RDMA device %s is neither InfiniBand nor RoCE", C.GoString(C.ibv_get_device_name(d))))
			continue
		}
		device, err := C.ibv_open_device(d)
		if device == nil {
			failure = fmt.Errorf("open RDMA device %s: %w", C.GoString(C.ibv_get_device_name(d)), err)
			continue
		}
		if p := bestPort(device, local); p.rank > best.rank {
			device, best = best.device, p
		}
		if device != nil {
			C.ibv_close_device(device)
		}
	}
	if best.device == nil {
		return best, cmp.Or(failure, errors.New("no RDMA device has an active port"))
	}
	return best, nil
}

func bestPort(device *C.struct_ibv_context, local netip.Addr) (best port) {
	var attr C.struct_ibv_device_attr
	if C.ibv_query_device(device, &attr) != 0 {
		return best
	}
	ports, size := map[C.uint32_t]C.struct_ibv_port_attr{}, 1
	for i := range attr.phys_port_cnt {
		var a C.struct_ibv_port_attr
		if C.query_port(device, i+1, &a) == 0 {
			ports[C.uint32_t(i+1)] = a
			size += int(a.gid_tbl_len)
		}
	}
	table := make([]C.struct_ibv_gid_entry, size)
	n := C.ibv_query_gid_table(device, &table[0], C.size_t(size), 0)
	for _, e := range table[:max(n, 0)] {
		a := ports[e.port_num]
		g := gid{e.gid, a.link_layer != C.IBV_LINK_LAYER_ETHERNET, e.gid_type == C.IBV_GID_TYPE_ROCE_V2}
		if rank := g.rank(local); a.state == C.IBV_PORT_ACTIVE && rank > best.rank {
			best = port{device, a, e, g, rank}
		}
	}
	return best
}
