package daemon

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/store"
)

func statusOf(m *store.Manifest) control.PoolStatus {
	return control.PoolStatus{
		Name: m.Name, UUID: fmt.Sprintf("%x", m.UUID), Address: m.Address, Reserved: m.Size,
		UID: m.UID, GID: m.GID, Perm: m.Perm, SelfContained: m.SelfContained, Openers: []control.Peer{}, Relocating: len(m.Stages) > 0,
	}
}

// seesAllNeighbours reports whether the peer may see each pool that may point into another.
func (s *session) seesAllNeighbours() bool {
	if s.pod != nil {
		for pool := range s.pod.device.Pools() {
			if s.maySee(s.pod.manifest(pool)) != nil {
				return false
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.pools {
		if m := &p.manifest; (m.Name != "" || p.unusable != nil) && !m.SelfContained && s.maySee(m) != nil {
			return false
		}
	}
	return true
}

// poolStatus describes the pools that the peer may see, or only the one given.
func (s *session) poolStatus(only *pool) []control.PoolStatus {
	s.mu.Lock()
	pools := []*pool{only}
	if only == nil {
		pools = slices.Collect(maps.Values(s.pools))
	}
	list, manifests, copies := []control.PoolStatus{}, []store.Manifest{}, []*os.File{}
	for _, p := range pools {
		m := &p.manifest
		if m.Name == "" && p.unusable == nil || s.maySee(m) != nil {
			continue
		}
		st := statusOf(m)
		st.Name, st.Directory = p.name(), string(p.dir)
		if err := cmp.Or(p.unusable, p.problem); err != nil {
			st.Problem = err.Error()
		}
		if a := p.active; a != nil {
			for _, m := range a.members {
				st.Openers = append(st.Openers, m.peer)
			}
			if st.Problem == "" && a.roster.Failed.Load() != 0 {
				st.Problem = errStorageFailed(p).Error()
			}
		}
		var working *os.File
		st.Tiers, working = s.tierStatus(p)
		list, manifests, copies = append(list, st), append(manifests, *m), append(copies, working)
	}
	s.mu.Unlock()
	for i := range list {
		st := &list[i]
		mode, err := store.Dir(st.Directory).Mode(manifests[i].Asked)
		if st.Durability = mode.String(); err != nil {
			st.Durability, st.Problem = "none", cmp.Or(st.Problem, err.Error())
		}
		st.Bytes, st.LogBytes = store.Dir(st.Directory).Bytes()
		s.measureTiers(st, &manifests[i], mode, copies[i])
	}
	if only == nil && s.pod != nil {
		for pool := range s.pod.device.Pools() {
			if s.maySee(s.pod.manifest(pool)) == nil {
				list = append(list, s.pod.describe(pool))
			}
		}
	}
	slices.SortFunc(list, func(a, b control.PoolStatus) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

func (s *session) describePool(name string) (*control.Status, error) {
	p, err := s.lockPool(name, nil)
	if err != nil {
		return nil, err
	}
	defer p.work.Unlock()
	if list := s.poolStatus(p); len(list) == 1 {
		return &control.Status{Pools: list}, nil
	}
	return nil, s.maySee(&p.manifest)
}
