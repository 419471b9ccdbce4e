package verbs

import (
	"encoding/binary"
	"io"
	"net/netip"

	"example.com/rpcool/internal/errs"
)

// The handshake is three exchanges on the tether: hellos, a verdict on bringing up
// the queue pair, and a verdict on the proof. Both ends stop after an exchange in which
// either said no, so they stay in step. Every version has a hello of this size that
// starts with magic and version.
const (
	helloBytes = 64
	version    = 1
	magic      = 0x6272_6576_6c6f_6f63 // "coolverb"

	no, yes = 'n', 'y'

	maxMTU = 5 // IBV_MTU_4096
	mask24 = 1<<24 - 1

	// proofBytes fill a packet of any MTU. The ports' own say nothing of the switches between them.
	proofBytes = 128 << maxMTU
)

// hello says how to reach a queue pair and its ring. The fields are in wire order.
type hello struct {
	Magic      uint64
	Version    uint16
	Verdict    byte // with no, the rest means nothing
	InfiniBand bool
	MTU        uint8
	_          uint8
	LID        uint16
	GID        [16]byte
	QPN, PSN   uint32
	RingAddr   uint64
	RingKey    uint32
	_          uint32
	Nonce      [8]byte // what the proof carries
}

func (h hello) encode() []byte {
	h.Magic, h.Version = magic, version
	b, _ := binary.Append(nil, binary.LittleEndian, h) // its size is fixed
	return b
}

// parseHello returns errs.Unsupported if the peer stops here too.
func parseHello(b []byte) (h hello, err error) {
	if _, err := binary.Decode(b, binary.LittleEndian, &h); err != nil || len(b) != helloBytes || h.Magic != magic {
		return h, errs.Protocol.Errorf("the peer sent no RDMA handshake")
	}
	if h.Version != version {
		return h, errs.Unsupported.Errorf("the peer's RDMA protocol is version %d, and this one is %d", h.Version, version)
	}
	if err := parseVerdict(h.Verdict); err != nil {
		return h, err
	}
	if h.MTU == 0 || h.MTU > maxMTU || h.QPN > mask24 || h.PSN > mask24 || h.RingAddr+ringBytes < h.RingAddr {
		return h, errs.Protocol.Errorf("the peer's RDMA handshake is out of range")
	}
	return h, nil
}

func parseVerdict(b byte) error {
	switch b {
	case yes:
		return nil
	case no:
		return errs.Unsupported.Errorf("RDMA failed at the peer")
	}
	return errs.Protocol.Errorf("verdict %#x in the RDMA handshake", b)
}

// exchange sends b and replaces it with as many bytes of the peer's. The client speaks first.
func exchange(conn io.ReadWriter, server bool, b []byte) (err error) {
	in := make([]byte, len(b))
	if !server {
		_, err = conn.Write(b)
	}
	if err == nil {
		_, err = io.ReadFull(conn, in)
	}
	if err == nil && server {
		_, err = conn.Write(b)
	}
	if err != nil {
		return errs.PeerGone.Errorf("RDMA handshake: %w", err)
	}
	copy(b, in)
	return nil
}

// agree exchanges verdicts on a step, whose result at this end is own.
func agree(conn io.ReadWriter, server bool, own error) error {
	b := []byte{yes}
	if own != nil {
		b[0] = no
	}
	if err := exchange(conn, server, b); err != nil {
		return err
	}
	return outcome(own, parseVerdict(b[0]))
}

// outcome joins both ends' results of a step. A broken protocol outweighs a failure.
func outcome(own, peer error) error {
	if own == nil || errs.KindOf(peer) == errs.Protocol {
		return peer
	}
	return errs.Unsupported.Errorf("%v", own)
}

// gid is one address of an active port.
type gid struct {
	addr               [16]byte
	infiniBand, roceV2 bool
}

// rank says how likely g is to reach a peer that the address local reaches. It is positive.
func (g gid) rank(local netip.Addr) int {
	ip := netip.AddrFrom16(g.addr).Unmap()
	matches := ip == local.Unmap().WithZone("")
	switch {
	case matches && g.roceV2:
		return 7
	case matches:
		return 6
	case g.infiniBand:
		return 5
	case g.roceV2 && ip.Is4():
		return 4
	case g.roceV2 && !ip.IsLinkLocalUnicast():
		return 3
	case g.roceV2:
		return 2
	}
	return 1
}
