package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/pod"
)

// Another host goes:
//
//	beating --no beat for a lease--> silent --evicted--> cleared --its links are over--> vacated
//
// Its peers are told when it is silent. It may yet wake, so what it mapped is
// reused, and its transactions are rolled back, only once it is evicted.

// podLook is the time between looks at the pod's tables.
const podLook = 50 * time.Millisecond

// maintain frees what has been left in the pod, until the daemon stops.
func (p *seat) maintain() {
	p.workers.Go(func() { // apart, because it must not wait for the lock
		p.every(podLook, func() error {
			p.hearBeats()
			p.tendLinks()
			return nil
		})
	})
	seated, cleared := false, map[cluster.HostInfo]bool{}
	p.every(podLook, func() (err error) {
		for _, h := range p.host.Hosts() {
			if h.Evicted && h.Pod == p.cfg.Pod.Name && h.ID != p.id {
				err = errors.Join(err, p.succeed(h, cleared))
			}
		}
		if !seated {
			seatErr := p.takeSeat()
			seated, err = seatErr == nil, errors.Join(err, seatErr)
		}
		return errors.Join(err, p.tendPools())
	})
}

func (p *seat) every(period time.Duration, work func() error) {
	for {
		wait := period
		if err := work(); err != nil && p.ctx.Err() == nil {
			p.log.Warn("cannot tidy the pod", "error", err)
			wait = time.Second
		}
		if pause.For(p.ctx, wait) != nil {
			return
		}
	}
}

// takeSeat records this host, and frees what a crash left of a pool that was being made or
// removed, or of a member that was being dismissed.
func (p *seat) takeSeat() error {
	unlock, err := p.lock(p.ctx)
	if err != nil {
		return err
	}
	defer unlock()
	p.device.Sit(p.number, p.id)
	for pool := range p.device.Pools() {
		gate.ResumeRoster(p.device.Desk(pool).Shared)
	}
	return p.grants.SweepPools(p.ctx, p.poolRanges())
}

func (p *seat) hearBeats() {
	p.tableMu.Lock()
	defer p.tableMu.Unlock()
	for i := range p.beats {
		if b, count := &p.beats[i], p.device.Seats[i].Beat.Load(); count != b.count || b.at.IsZero() {
			*b = beat{count, time.Now()}
		}
	}
}

// silent reports whether a seat has had no beat for a lease.
func (p *seat) silent(number int) bool {
	p.tableMu.Lock()
	defer p.tableMu.Unlock()
	b := p.beats[number]
	return !b.at.IsZero() && time.Since(b.at) > p.cfg.Lease && p.device.Seats[number].Beat.Load() == b.count
}

// hears reports whether h shares this host's pod, and is beating there.
func (p *seat) hears(h cluster.HostInfo) bool {
	return p != nil && h.Pod == p.cfg.Pod.Name && !p.silent(h.Seat)
}

func (p *seat) tendLinks() {
	for l := range p.device.Links() {
		e := pod.End(slices.Index(l.Seats[:], p.number))
		switch {
		case e > pod.Server: // it is between others
		case l.Over() && e == pod.Server:
			p.tableMu.Lock()
			p.device.FreeLink(l)
			p.tableMu.Unlock()
			p.grants.Release(p.base + l.Offset)
		case l.Left[e]:
		case p.deserted(linkPin(l.Serial, e)):
			p.leave(l, e)
		case p.silent(l.Seats[1-e]):
			p.tableMu.Lock() // so that this end does not leave meanwhile
			if now, ok := p.device.Link(l.Seats[pod.Server], l.Index); ok && now == l {
				p.device.HangUp(l, 1-e)
			}
			p.tableMu.Unlock()
		}
	}
}

// tendPools rolls back this host's members that died while they had no session.
func (p *seat) tendPools() (err error) {
	for pool := range p.device.Pools() {
		dead := func(m gate.Member) bool { return m.Host == p.number && p.deserted(memberPin(pool, m.Token)) }
		if slices.ContainsFunc(p.device.Desk(pool).Members(), dead) {
			err = errors.Join(err, p.withPool(p.ctx, pool.Name, func(now pod.Pool) error {
				if now.UUID == pool.UUID {
					p.dismissAll(now, dead)
				}
				return nil
			}))
		}
	}
	return err
}

// succeed does for an evicted host what its daemon would have.
func (p *seat) succeed(h cluster.HostInfo, cleared map[cluster.HostInfo]bool) error {
	serving := func() bool {
		for l := range p.device.Links() {
			if l.Seats[pod.Server] == h.Seat && !l.Over() {
				return true
			}
		}
		return false
	}
	if cleared[h] && serving() {
		return nil
	}
	ctx, cancel := context.WithTimeout(p.ctx, etcdPatience)
	defer cancel()
	// The cache may be stale. A host that comes back registers before it touches the device.
	stillEvicted := func() error {
		members, err := p.host.PodMembers(ctx, p.cfg.Pod.Name)
		if err == nil && !slices.Contains(members, h) {
			return errMovedOn
		}
		return err
	}
	err := p.device.BreakLock(h.Seat, stillEvicted)
	if err == nil {
		err = p.clear(ctx, h, stillEvicted, serving)
	}
	if errors.Is(err, errMovedOn) {
		return nil
	}
	cleared[h] = err == nil
	return err
}

var errMovedOn = errors.New("the host is back, or vacated")

func (p *seat) clear(ctx context.Context, h cluster.HostInfo, stillEvicted func() error, serving func() bool) error {
	unlock, err := p.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	links := slices.Collect(p.device.Links()) // before the question, so that none is of its next life
	if err := stillEvicted(); err != nil {
		return err
	}
	for _, l := range links {
		if e := slices.Index(l.Seats[:], h.Seat); e >= 0 {
			p.tableMu.Lock()
			p.device.Leave(l, pod.End(e))
			p.tableMu.Unlock()
		}
	}
	for pool := range p.device.Pools() {
		p.dismissAll(pool, func(m gate.Member) bool { return m.Host == h.Seat })
	}
	if serving() {
		return nil
	}
	p.device.Withdraw(h.Seat)
	p.device.Sit(h.Seat, "")
	return errors.Join(p.grants.Vacate(ctx, h), p.grants.SweepPools(ctx, p.poolRanges()))
}
