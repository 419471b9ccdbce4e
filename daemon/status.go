package daemon

import (
	"cmp"
	"os"
	"slices"
	"sync"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/quota"
)

// report sends one answer at a time to each user, because they can be large.
func (s *session) report(m *control.Message, answer func() *control.Message) error {
	turn, _ := s.reporting.LoadOrStore(s.peer.UID, new(sync.Mutex))
	turn.(*sync.Mutex).Lock()
	defer turn.(*sync.Mutex).Unlock()
	return s.answer(m, answer())
}

// statusMessage has what a collector needs too, which metrics do without.
func (s *session) statusMessage() *control.Message {
	all := s.seesAllNeighbours()
	st := s.status()
	st.AllNeighbours = all
	return &control.Message{Status: st}
}

func (s *session) status() *control.Status {
	// Empty lists stay lists in JSON.
	st := &control.Status{
		Protocol: control.Version, PID: os.Getpid(),
		Pools:    s.poolStatus(nil),
		Channels: []control.ChannelStatus{}, Connections: []control.ConnectionStatus{}, Heaps: []control.HeapStatus{}, Users: []control.UserStatus{},
	}
	for i, f := range s.list(st) { // system calls, which dials need not wait for
		st.Heaps[i].Bytes = media.Allocated(f.Stat())
		st.Bytes += st.Heaps[i].Bytes
	}
	slices.SortFunc(st.Channels, func(a, b control.ChannelStatus) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(st.Connections, func(a, b control.ConnectionStatus) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(st.Heaps, func(a, b control.HeapStatus) int { return cmp.Compare(a.Address, b.Address) })
	return st
}

// list adds to st what Daemon.mu guards. It returns the file of each of st.Heaps,
// which may be nil, or be closed at any time.
func (s *session) list(st *control.Status) (heapFiles []*os.File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, ch := range s.channels {
		if ch.open && (s.sees(ch.server.peer.UID) || ch.mayDial(s.peer, s.groups) == nil) {
			st.Channels = append(st.Channels, control.ChannelStatus{
				Name: ch.spec.Name, Server: ch.server.peer, Shared: ch.spec.Shared, Pool: ch.spec.Pool, Access: ch.spec.Access,
				Methods: append([]control.Method{}, ch.methods...),
			})
		}
	}
	for _, l := range s.links {
		if client := l.ends[pod.Client].peer; l.whole() && (s.sees(l.heap.owner) || s.sees(client.UID)) {
			st.Connections = append(st.Connections, control.ConnectionStatus{ID: l.id, Channel: l.heap.channel, Client: client, Heap: l.heap.base, Confined: l.confined, Server: l.ends[pod.Server].peer, Network: l.wired, Pod: l.far != nil})
		}
	}
	for _, h := range s.heaps {
		if s.sees(h.owner) {
			st.Heaps = append(st.Heaps, control.HeapStatus{Address: h.base, Channel: h.channel, Reserved: h.item.Amount})
			heapFiles = append(heapFiles, h.file)
		}
	}
	users := []uint32{s.peer.UID}
	for _, l := range s.links {
		users = append(users, l.ends[pod.Client].peer.UID, l.heap.owner)
	}
	for _, p := range st.Pools {
		for _, o := range append(p.Openers, control.Peer{UID: p.UID}) {
			users = append(users, o.UID)
		}
	}
	for _, ch := range s.channels {
		users = append(users, ch.server.peer.UID)
	}
	slices.Sort(users)
	for _, uid := range slices.Compact(users) {
		if mapped := s.book.Use(s.user(uid), quota.Mapped); mapped > 0 && s.sees(uid) {
			st.Users = append(st.Users, control.UserStatus{UID: uid, Mapped: mapped, Quota: s.userLimits[quota.Mapped]})
		}
	}
	return heapFiles
}
