package control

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
