// Package control is the protocol between programs and the daemon.
//
// A session is one Unix stream socket that carries frames. The program opens
// with Hello, and then sends requests; the daemon answers those that have a
// Seq, and sends Accept to a listening server unasked. The end of the socket
// releases all that the session held. If the daemon ends, the program shows the
// next one what it holds, in a new session.
package control

import (
	"fmt"

	"example.com/rpcool/internal/errs"
)

// Version covers the frames, and all else that programs share with each other or with a daemon. docs/format.md lists that.
const Version = 1

// Op is a message's purpose. Append, never reorder.
type Op uint8

// The operations, and the descriptors that come with their answers.
const (
	OpAnswer   Op = iota + 1
	OpHello       // the pin
	OpListen      // the heap, if shared. So has a Resumed request
	OpDial        // those of a Link. The request may have the client's maps
	OpAccept      // from the daemon, with those of a Link
	OpReady       // the server has mapped a link, or cannot
	OpRelease     // the server has unmapped a link
	OpDescribe    // the server's methods
	OpUnlisten
	OpStatus
	OpOpenPool // those of a Member
	OpClosePool
	OpNewLog      // the log, but for disk-sync mode
	OpNewDecision // the decision file
	OpEnlist
	OpFold
	OpRemovePool
	OpChmodPool
	OpDescribePool
	OpConfine    // the request has the filter's listener and the process's maps
	OpGuard      // a confined client has mapped its heap
	OpResumeLink // by either end. A client's request has the heap and the ledger
	OpResumePool // the request has the ticket and the files in memory that OpOpenPool gave
	OpHosts
	OpEvictHost
	OpRemoveHost
	OpPage  // the pager's socket and flags. The request has a userfaultfd and the heap
	OpTally // the request has the server's counters
	OpMetrics
	OpImport
	OpImportData // the data file of one of those pools
	OpCommitImport
	OpPinPool
)

// Message is any frame's body. The Op says which fields count.
type Message struct {
	Op      Op          `msgpack:"op"`
	Seq     uint64      `msgpack:"seq,omitempty"`
	Kind    errs.Kind   `msgpack:"kind,omitempty"`
	Error   string      `msgpack:"error,omitempty"`
	Spec    ChannelSpec `msgpack:"spec,omitempty"`
	Grant   Grant       `msgpack:"grant,omitempty"`
	Methods []Method    `msgpack:"methods,omitempty"`
	Status  *Status     `msgpack:"status,omitempty"`
	Pool    *PoolSpec   `msgpack:"pool,omitempty"`
	Imports []PoolSpec  `msgpack:"imports,omitempty"`
	Token   string      `msgpack:"token,omitempty"` // names a confined process's guard, or pairs two pagers
	Way     Way         `msgpack:"way,omitempty"`
	Resumed bool        `msgpack:"resumed,omitempty"` // the server listened with an earlier daemon
	Process uint64      `msgpack:"process,omitempty"` // in a hello: tells apart processes whose pids the daemon cannot see
	Lanes   []uint32    `msgpack:"lanes,omitempty"`   // of a shared heap, in use when its server listens again
	Host    string      `msgpack:"host,omitempty"`    // an id or a label
	Hosts   []Host      `msgpack:"hosts,omitempty"`
	Metrics []byte      `msgpack:"metrics,omitempty"` // packed, so that a request cannot make the daemon decode them
}

// Fail makes m carry err, if there is one.
func (m *Message) Fail(err error) *Message {
	if err != nil {
		m.Kind, m.Error = errs.KindOf(err), err.Error()
	}
	return m
}

// Err returns the error that m carries.
func (m *Message) Err() error {
	if m.Error == "" {
		return nil
	}
	return m.Kind.Received(m.Error)
}

// ChannelSpec is what a server asks for.
type ChannelSpec struct {
	Name      string
	Shared    bool
	HeapBytes uint64
	Depth     int
	Pool      string `msgpack:",omitempty"` // that clients map too
	PoolInPod bool   `msgpack:",omitempty"`
	Confined  bool   `msgpack:",omitempty"` // clients must be
	Access    Access `msgpack:",omitempty"`
}

// Access says who may dial, besides the server's own user.
type Access struct {
	Everyone bool     `json:"everyone,omitempty"`
	Users    []uint32 `json:"users,omitempty"`
	Groups   []uint32 `json:"groups,omitempty"`
}

// IsZero lets msgpack leave a out.
func (a Access) IsZero() bool { return !a.Everyone && len(a.Users)+len(a.Groups) == 0 }

func (a Access) String() string {
	rule := "the same user"
	if len(a.Users) > 0 {
		rule += fmt.Sprint(", users ", a.Users)
	}
	if len(a.Groups) > 0 {
		rule += fmt.Sprint(", groups ", a.Groups)
	}
	if a.Everyone {
		return "everyone"
	}
	return rule
}

// Limits of a ChannelSpec.
const (
	MinHeapBytes = 1 << 20
	MaxHeapBytes = 256 << 30
	MaxDepth     = 4096
	MaxAllowed   = 1024 // users and groups
)

// Grant describes a link or a shared heap; the descriptors come beside it.
type Grant struct {
	ID         uint64
	Lane       uint32
	Depth      int
	Peer       Peer
	Base, Size uint64
	Pool       string   `msgpack:",omitempty"` // the channel's
	PoolInPod  bool     `msgpack:",omitempty"`
	Confined   bool     `msgpack:",omitempty"` // the client is to ask for OpGuard
	Groups     []uint32 `msgpack:",omitempty"` // the client's, for the server
	Ticket     []byte   `msgpack:",omitempty"` // shows a later daemon that this was granted
	Pinned     bool     `msgpack:",omitempty"` // a pin comes with it
	Wire       *Wired   `msgpack:",omitempty"`
	Device     *Device  `msgpack:",omitempty"` // nil unless it is in a pod's memory
}

// Way is what a dial insists on, if it is not 0.
type Way uint8

// The ways.
const (
	ByMemory Way = iota + 1
	ByWire
)

// Wired is the rest of the grant of a link over the network.
type Wired struct {
	Secret []byte `msgpack:",omitempty"` // for TLS
}

// Device places a grant in a pod's device.
type Device struct {
	Base  uint64 // the address of the device's first byte
	Bytes uint64 // of the grant's area, which starts with its heap or pool
}

// Peer is a process, by its socket's credentials.
type Peer struct {
	PID  int    `json:"pid"`
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
	Host string `json:"host,omitempty" msgpack:",omitempty"` // the label of another host
}

// Method is a method and the protection it runs under.
type Method struct {
	Name      string `json:"name"`
	Isolation string `json:"isolation"`
}
