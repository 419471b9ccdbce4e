package control

import "example.com/rpcool/internal/mem"

// Status is what a daemon holds for the asking user; root and the daemon's own
// user see everything.
type Status struct {
	Protocol    int                `json:"protocol"`
	PID         int                `json:"pid"`
	Channels    []ChannelStatus    `json:"channels"`
	Connections []ConnectionStatus `json:"connections"`
	Heaps       []HeapStatus       `json:"heaps"`
	Pools       []PoolStatus       `json:"pools"`
	Users       []UserStatus       `json:"users"`
	Bytes       uint64             `json:"bytes"` // memory in all the heaps

	// AllNeighbours says that Pools leaves out none that may point into another.
	AllNeighbours bool `json:"-"`
}

// ChannelStatus is a listening channel.
type ChannelStatus struct {
	Name    string   `json:"name"`
	Server  Peer     `json:"server"`
	Shared  bool     `json:"shared"`
	Pool    string   `json:"pool,omitempty"`
	Access  Access   `json:"access"`
	Methods []Method `json:"methods"`
}

// ConnectionStatus is a connection that both ends hold.
type ConnectionStatus struct {
	ID       uint64 `json:"id"`
	Channel  string `json:"channel"`
	Client   Peer   `json:"client"`
	Heap     uint64 `json:"heap"` // its address
	Confined bool   `json:"confined"`
	Server   Peer   `json:"server"`
	Network  bool   `json:"network"` // its ends share no memory
	Pod      bool   `json:"pod"`     // its ends are on two hosts of a pod
}

// HeapStatus is a heap that some process may map.
type HeapStatus struct {
	Address  uint64 `json:"address"`
	Channel  string `json:"channel"`
	Reserved uint64 `json:"reserved"` // bytes of addresses
	Bytes    uint64 `json:"bytes"`    // bytes of memory
}

// UserStatus is a user's part of its quota.
type UserStatus struct {
	UID    uint32 `json:"uid"`
	Mapped uint64 `json:"mapped"` // bytes that its heaps and pools may grow to
	Quota  uint64 `json:"quota"`
}

// Host is a member of the cluster.
type Host struct {
	ID          string `json:"id"`
	Label       string `json:"name"`
	State       string `json:"state"` // live, lost, left or evicted
	Self        bool   `json:"self"`
	Pod         string `json:"pod,omitempty"`
	Address     string `json:"address,omitempty"`
	Extents     int    `json:"extents"` // of 64 GiB, for heaps
	PoolExtents int    `json:"pool_extents"`
}

// PoolStatus is a pool that the daemon holds.
type PoolStatus struct {
	Name          string      `json:"name"` // or its directory's, if its manifest is damaged
	UUID          string      `json:"uuid"`
	Directory     string      `json:"directory"` // empty in a pod
	Pod           string      `json:"pod,omitempty"`
	Address       uint64      `json:"address"`
	Reserved      uint64      `json:"reserved"`  // bytes of addresses
	Bytes         uint64      `json:"bytes"`     // bytes of storage for data
	LogBytes      uint64      `json:"log_bytes"` // and for logs
	UID           uint32      `json:"uid"`
	GID           uint32      `json:"gid"`
	Perm          uint32      `json:"mode"`
	Durability    string      `json:"durability"`
	Openers       []Peer      `json:"openers"`
	Relocating    bool        `json:"relocating"`        // its pointers are rewritten when it is next opened
	SelfContained bool        `json:"self_contained"`    // it refuses pointers into other pools
	Problem       string      `json:"problem,omitempty"` // why it is quarantined, or takes no writes
	Tiers         *TierStatus `json:"tiers,omitempty"`   // nil unless the daemon has a slow tier
}

// Range returns the pool's addresses.
func (p *PoolStatus) Range() mem.Range {
	return mem.Range{Base: uintptr(p.Address), Size: uintptr(p.Reserved)}
}

// TierStatus is where a pool's data is. That of a disk-sync pool is about its copy in memory.
type TierStatus struct {
	FastBytes uint64 `json:"fast_bytes"`
	SlowBytes uint64 `json:"slow_bytes"`
	Pinned    bool   `json:"pinned"`
	// What this run of the daemon has moved.
	DemotedBytes  uint64 `json:"demoted_bytes"`
	PromotedBytes uint64 `json:"promoted_bytes"`
	Problem       string `json:"problem,omitempty"` // why the last move failed
}
