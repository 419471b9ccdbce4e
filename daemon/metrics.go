package daemon

import (
	"cmp"
	"maps"
	"os"
	"slices"

	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/tally"
)

// maxUserMethods bounds what one user's servers add to a report.
const maxUserMethods = 16384

// keepTally takes the first fit file of counters that a server shows. Its channel works without one.
func (s *session) keepTally(files *[]*os.File) {
	if len(*files) == 0 || s.channel.tally != nil {
		return
	}
	err := tally.Check((*files)[0])
	if err == nil {
		err = s.charges.add(s.spend(1))
	}
	if err != nil {
		s.log.Warn("a channel's calls will not be in the metrics", "channel", s.channel.spec.Name, "error", err)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.channel.tally = take(files, 1)[0]
}

func (s *session) packedMetrics() *control.Message {
	packed, err := msgpack.Marshal(s.metrics())
	return (&control.Message{Metrics: packed}).Fail(err)
}

// metrics adds figures to the peer's status, and so names nothing that that does not.
func (s *session) metrics() *control.Metrics {
	st := s.status()
	m := &control.Metrics{PID: st.PID, Channels: s.channelMetrics(st), Pools: s.poolMetrics(st), Quotas: s.quotaMetrics()}
	s.mu.Lock()
	defer s.mu.Unlock()
	m.FastBytes, m.Threshold = s.cfg.Tiers.FastBytes, s.tiers.threshold
	return m
}

func (s *session) channelMetrics(st *control.Status) (list []control.ChannelMetrics) {
	byName := map[string]*control.ChannelMetrics{}
	named := func(name string) *control.ChannelMetrics {
		if byName[name] == nil {
			byName[name] = &control.ChannelMetrics{Name: name}
		}
		return byName[name]
	}
	read := map[uint32]int{}
	for _, ch := range st.Channels {
		m := named(ch.Name)
		if f := s.tallyOf(ch); f != nil {
			room := maxUserMethods - read[ch.Server.UID]
			m.Methods, _ = tally.Read(f, &room) // the report says that it has none
			read[ch.Server.UID] = maxUserMethods - room
		}
		m.Server = &ch.Server
	}
	for _, c := range st.Connections {
		m := named(c.Channel)
		switch {
		case c.Network:
			m.Network++
		case c.Pod:
			m.Pod++
		default:
			m.Local++
		}
		if c.Confined {
			m.Confined++
		}
	}
	for _, h := range st.Heaps {
		m := named(h.Channel)
		m.Heaps, m.Bytes, m.Reserved = m.Heaps+1, m.Bytes+h.Bytes, m.Reserved+h.Reserved
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		list = append(list, *byName[name])
	}
	return list
}

// tallyOf returns nil to those who may only dial: a status hides others' connections from them too.
func (s *session) tallyOf(listed control.ChannelStatus) *os.File {
	s.mu.Lock()
	defer s.mu.Unlock()
	if ch := s.channels[listed.Name]; ch != nil && ch.server.peer == listed.Server && s.sees(listed.Server.UID) {
		return ch.tally
	}
	return nil
}

func (s *session) poolMetrics(st *control.Status) (list []control.PoolMetrics) {
	type key struct{ uuid, directory string }
	counted := map[key]control.PoolMetrics{}
	if s.pod != nil {
		for pool := range s.pod.device.Pools() {
			counted[key{uuid: statusOf(s.pod.manifest(pool)).UUID}] = control.PoolMetrics{Totals: s.pod.device.Desk(pool).Totals()}
		}
	}
	s.mu.Lock()
	for _, p := range s.pools {
		m := control.PoolMetrics{Totals: p.totals, Replays: p.replays}
		if p.active != nil {
			m.Totals = p.active.roster.Totals()
		}
		counted[key{statusOf(&p.manifest).UUID, string(p.dir)}] = m
	}
	s.mu.Unlock()
	for _, p := range st.Pools {
		m := counted[key{p.UUID, p.Directory}]
		m.PoolStatus = p
		list = append(list, m)
	}
	return list
}

func (s *session) quotaMetrics() (list []control.QuotaMetrics) {
	for _, p := range s.book.Peaks() {
		if s.sees(p.UID) && p.Scope != quota.Share {
			list = append(list, control.QuotaMetrics{UID: p.UID, Scope: string(p.Scope), Resource: p.Resource.String(), Used: p.Use, Limit: p.Limit})
		}
	}
	slices.SortFunc(list, func(a, b control.QuotaMetrics) int {
		return cmp.Or(cmp.Compare(a.UID, b.UID), cmp.Compare(b.Scope, a.Scope), cmp.Compare(a.Resource, b.Resource))
	})
	return list
}
