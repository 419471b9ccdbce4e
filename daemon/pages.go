package daemon

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/mirror"
	"example.com/rpcool/internal/paging"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/wiring"
)

// The two ends of a link over the network each ask their daemon for a pager, with
// one token. The server's then waits, and the client's calls it with OpPage.

// pagerKey is what the client's daemon must know of a pager that waits.
type pagerKey struct {
	token string
	base  uint64
}

// meeting is a socket between two daemons that is to be their pagers' wire.
type meeting struct {
	socket *os.File
	secret []byte
}

func (m meeting) connect(ctx context.Context, server bool) (io.ReadWriteCloser, error) {
	defer func() { _ = m.socket.Close() }() // the wire has its own descriptor
	wire, _, err := wiring.Connect(ctx, m.socket, wiring.Config{Server: server, Secret: m.secret})
	return wire, err
}

// page takes the files of an OpPage, and answers it in the background. A client's pager
// outlasts its session, until the server has let go too.
func (s *session) page(m *control.Message, files []*os.File) {
	l, cfg, charges, err := s.admitPager(m, files)
	if err != nil {
		_ = errors.Join(control.CloseFiles(files...), s.conclude(m, err)) // it may have gone
		return
	}
	s.workers.Go(func() {
		if err := s.runPager(m, l, cfg, files[0]); errs.KindOf(err) != errs.None {
			s.log.Info("a connection's pages no longer move", "channel", l.heap.channel, "error", err)
		}
		_ = files[1].Close() // it is in memory
		charges.settle()
		s.mu.Lock()
		defer s.mu.Unlock()
		l.paged = false
	})
}

func (s *session) admitPager(m *control.Message, files []*os.File) (l *link, cfg paging.Config, charges refunds, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l, cfg.Server = s.link, s.channel != nil; cfg.Server {
		l = s.channel.links[m.Grant.ID]
	}
	switch {
	case l == nil || !l.wired || files[0] == nil || inodeOf(files[1]) != l.heap.inode:
		return nil, cfg, nil, errs.Protocol.Errorf("the session has no such connection over the network")
	case s.peer.PID == os.Getpid():
		return nil, cfg, nil, errs.Unsupported.Errorf("a daemon cannot serve the faults of its own process")
	case l.paged:
		return nil, cfg, nil, errs.Busy.Errorf("the connection has a pager")
	}
	cfg.Heap, cfg.File = mem.Range{Base: uintptr(l.heap.base), Size: uintptr(l.heap.item.Amount)}, files[1]
	cfg.Region = mirror.Divide(cfg.Heap).Paged()
	if err = charges.add(s.spend(paging.Descriptors)); err == nil {
		err = charges.add(s.book.Hold(&quota.Item{Resource: quota.Memory, Amount: cfg.MemoryBytes()}, s.accounts...))
	}
	if l.paged = err == nil; err != nil {
		charges.settle()
	}
	return l, cfg, charges, err
}

func (s *session) runPager(m *control.Message, l *link, cfg paging.Config, faults *os.File) error {
	pager, socket, flags, err := paging.NewPager(cfg, faults)
	if _ = faults.Close(); err != nil { // the pager has a copy
		return s.conclude(m, err)
	}
	key := pagerKey{m.Token, l.heap.base}
	return pager.Run(s.Daemon.ctx, func(ctx context.Context) (wire io.ReadWriteCloser, err error) {
		ctx, cancel := context.WithTimeout(ctx, paging.Patience)
		defer cancel()
		begin := func(err error) {
			if err != nil {
				_ = s.conclude(m, err)
			} else {
				_ = s.answer(m, new(control.Message), socket, flags)
			}
			_ = socket.Close() // if the program did not get it, the pager sees a hang-up
		}
		if cfg.Server {
			return s.awaitPager(ctx, key, begin)
		}
		wire, err = s.callPager(ctx, key, l.heap.lentTo)
		begin(err)
		return wire, err
	})
}

func (d *Daemon) callPager(ctx context.Context, key pagerKey, hostID string) (io.ReadWriteCloser, error) {
	hosts := d.host.Hosts()
	i := slices.IndexFunc(hosts, func(host cluster.HostInfo) bool { return host.ID == hostID })
	if i < 0 {
		return nil, errs.PeerGone.Errorf("the server's host has left the cluster")
	}
	var m meeting
	err := d.call(ctx, hosts[i].Address, func(x *exchange) (err error) {
		if _, err = x.ask(&control.Message{Op: control.OpPage, Host: hostID, Token: key.token, Grant: control.Grant{Base: key.base}}); err == nil {
			m.secret = x.secret
			m.socket, err = x.file()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return m.connect(ctx, false)
}

// awaitPager calls begin once the client's daemon can find it.
func (d *Daemon) awaitPager(ctx context.Context, key pagerKey, begin func(error)) (io.ReadWriteCloser, error) {
	met := make(chan meeting, 1)
	d.mu.Lock()
	d.pagers[key] = met
	d.mu.Unlock()
	begin(nil)
	select {
	case m := <-met:
		return m.connect(ctx, true)
	case <-ctx.Done():
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if delete(d.pagers, key); len(met) > 0 {
		_ = (<-met).socket.Close() // it was never used
	}
	return nil, ctx.Err()
}

// meetPager hands x's socket to the pager that waits for it.
func (d *Daemon) meetPager(x *exchange, m *control.Message) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	key := pagerKey{m.Token, m.Grant.Base}
	met := d.pagers[key]
	if met == nil {
		return errs.PeerGone.Errorf("no pager waits for that connection")
	}
	socket, err := x.file()
	if err == nil {
		delete(d.pagers, key)
		met <- meeting{socket, x.secret}
	}
	return err
}
