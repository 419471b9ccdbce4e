package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/quota"
)

// Pod says which memory this host shares with others.
type Pod struct {
	Name      string   // empty for none
	Device    string   // a DAX device, or a file
	HeapBytes uint64   // the most that a connection between hosts takes; 0 for the default
	Groups    []uint32 // whose processes may map the device, besides root's and the daemon's user's
}

// DefaultPodHeapBytes is small because a device, unlike a file in memory, is not sparse.
const DefaultPodHeapBytes = 16 << 20

// seat is this daemon's part in a pod.
//
// All that must outlast a daemon is in the device. A process here that maps a part
// of it holds a pin, which is a lock on one byte of a file, so a later daemon can
// tell when it has gone.
type seat struct {
	*Daemon
	device *pod.Device
	grants *cluster.Pod
	post   *pod.Post
	number int
	base   uint64
	pins   *os.File

	tableMu  sync.Mutex     // taken after Daemon.mu; also held to change this host's entries, and its ends of others
	attended map[int64]bool // pins whose holders have a session, which will say when they go
	items    [pod.MaxPools]struct {
		uuid [16]byte
		*quota.Item
	}
	beats [pod.Seats]beat
}

// beat is the latest change seen in a seat's.
type beat struct {
	count uint64
	at    time.Time
}

func (d *Daemon) joinPod(ctx context.Context) (err error) {
	cfg := d.cfg.Pod
	if (cfg.Name == "") != (cfg.Device == "") {
		return errors.New("a pod needs both a name and a device")
	} else if cfg.Name == "" {
		return nil
	}
	p := &seat{Daemon: d, attended: map[int64]bool{}}
	if p.device, err = pod.Open(cfg.Device); err != nil {
		return err
	}
	d.opened = append(d.opened, p.device)
	if p.pins, err = os.OpenFile(p.pinFile(), os.O_RDONLY|os.O_CREATE, 0o600); err != nil {
		return err
	}
	d.opened = append(d.opened, p.pins)
	ctx, cancel := context.WithTimeout(ctx, 2*d.cfg.Lease+2*etcdPatience)
	defer cancel()
	d.pod = p
	if err := p.sit(ctx); err != nil {
		return fmt.Errorf("%s: %w", cfg.Device, err)
	}
	d.workers.Go(p.maintain)
	return nil
}

func (p *seat) sit(ctx context.Context) error {
	device := p.device
	label, labelled, err := device.Label()
	if err == nil && !labelled {
		_, _ = rand.Read(label.ID[:]) // it cannot fail
		label.ID, _, err = p.host.PodID(ctx, p.cfg.Pod.Name, label.ID)
	}
	if err != nil {
		return err
	}
	device.Claim()
	// Joining frees what the device does not show in use, so a host that may hold something verifies it first.
	hosts := p.host.Hosts()
	if i := slices.IndexFunc(hosts, func(h cluster.HostInfo) bool { return h.ID == p.id && h.Pod == p.cfg.Pod.Name }); i >= 0 {
		if err := p.meet(ctx, hosts[i].Seat); err != nil {
			return err
		}
	}
	p.base = label.Base
	p.grants, err = p.host.JoinPod(ctx, cluster.PodConfig{
		Name: p.cfg.Pod.Name, ID: label.ID, Base: label.Base, Bytes: device.Bytes, Align: device.Align,
		Seat: device.SeatOf(p.id), Pools: p.poolRanges(), Held: p.held,
	})
	if err != nil {
		return err
	}
	p.base = p.grants.Base()
	device.Format(label.ID, p.base)
	_ = device.BreakLock(p.grants.Seat(), func() error { return nil }) // an earlier run's
	if p.post == nil {
		return p.meet(ctx, p.grants.Seat())
	} else if p.number != p.grants.Seat() {
		return errs.Busy.Errorf("this host's seat was vacated as it came back; start the daemon again")
	}
	return nil
}

// meet starts to answer letters in a seat, and verifies the device.
func (p *seat) meet(ctx context.Context, number int) error {
	p.number, p.post = number, pod.NewPost(p.device.Header, number)
	p.workers.Go(p.answerLetters)
	return p.verify(ctx)
}

// held returns the areas of this host's table that are in use, and frees the other entries.
func (p *seat) held(number int) (areas []mem.Range) {
	for l := range p.device.Links() {
		switch {
		case l.Seats[pod.Server] != number:
		case l.Over():
			p.device.FreeLink(l)
		default:
			areas = append(areas, p.addresses(l.Area))
		}
	}
	return areas
}

func (p *seat) addresses(a pod.Area) mem.Range {
	return mem.Range{Base: uintptr(p.base + a.Offset), Size: uintptr(a.Bytes)}
}

// verify returns once every live host of the pod has answered a letter. A label
// proves nothing, since a copy of the device has it too.
func (p *seat) verify(ctx context.Context) error {
	answered := map[string]bool{p.id: true}
	for end := time.Now().Add(p.cfg.Lease + 2*time.Second); ; { // by then, one that has died is no longer live
		members, err := p.host.PodMembers(ctx, p.cfg.Pod.Name)
		if err != nil {
			return err
		}
		var silent []string
		for _, h := range members {
			if h.Live && !answered[h.ID] {
				if answered[h.ID] = p.greet(ctx, h); !answered[h.ID] {
					silent = append(silent, h.Label)
				}
			}
		}
		if len(silent) == 0 {
			return nil
		} else if time.Now().After(end) {
			return errs.Denied.Errorf("the hosts %q of pod %q do not answer through it, so it is not the memory that they share; check the device", silent, p.cfg.Pod.Name)
		}
	}
}

func (p *seat) greet(ctx context.Context, h cluster.HostInfo) bool {
	ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	answer, err := p.post.Ask(ctx, h.Seat, nil)
	return err == nil && string(answer) == h.ID
}

// lock takes the pod's lock.
func (p *seat) lock(ctx context.Context) (unlock func(), _ error) {
	ctx, cancel := context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	return p.device.Lock(ctx, p.number)
}

func (p *seat) pinFile() string { return filepath.Join(p.cfg.Data, "pod") }

// attend returns a pin, and notes that its holder has a session.
func (p *seat) attend(pin int64) (*os.File, error) {
	f, err := lockFile(p.pinFile(), unix.F_RDLCK, pin, 1)
	p.setAttended(pin, err == nil)
	return f, err
}

// setAttended reports whether that changed anything.
func (p *seat) setAttended(pin int64, attended bool) bool {
	p.tableMu.Lock()
	defer p.tableMu.Unlock()
	was := p.attended[pin]
	if p.attended[pin] = true; !attended {
		delete(p.attended, pin)
	}
	return was != attended
}

// deserted reports whether a pin's holder has gone without a session to say so.
func (p *seat) deserted(pin int64) bool {
	p.tableMu.Lock()
	defer p.tableMu.Unlock()
	if p.attended[pin] {
		return false
	}
	_, held, err := lockAt(p.pins, pin, 1)
	return !held && err == nil
}

// mayMap applies the one access rule that a device allows: all of it, or none.
func (s *session) mayMap() error {
	if s.privileged() || inGroup(s.peer, s.groups, s.cfg.Pod.Groups...) {
		return nil
	}
	return errs.Denied.Errorf("user %d on host %q may not map the memory of pod %q; see the daemon's --pod-group", s.peer.UID, s.cfg.HostName, s.cfg.Pod.Name)
}

func (p *seat) place(a pod.Area) *control.Device {
	return &control.Device{Base: p.base, Bytes: a.Bytes}
}

func (p *seat) heapLimit() uint64 { return cmp.Or(p.cfg.Pod.HeapBytes, DefaultPodHeapBytes) }
