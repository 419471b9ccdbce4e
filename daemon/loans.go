package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/publish"
)

// loan is addresses of a run that another host may map. No lock here can show that, and
// it outlasts this host's boot, so each loan is the name of an empty file. A run is not
// forgotten while it has one.
type loan struct {
	run        string
	base, size uint64
	to         string // a host's id
}

const loanVersion = "1"

func (h *heap) loan() loan { return loan{h.run, h.base, h.item.Amount, h.lentTo} }

func (l loan) name() string {
	return fmt.Sprintf("%s.%s.%x.%x.%s", loanVersion, l.run, l.base, l.size, url.PathEscape(l.to))
}

func parseLoan(name string) (l loan, ok bool) {
	fields := strings.SplitN(name, ".", 5)
	if len(fields) < 5 {
		return l, false
	}
	l.run = fields[1]
	l.base, _ = strconv.ParseUint(fields[2], 16, 64) // after any failure the names differ
	l.size, _ = strconv.ParseUint(fields[3], 16, 64)
	l.to, _ = url.PathUnescape(fields[4])
	return l, l.name() == name
}

func (d *Daemon) loanPath(name string) string { return filepath.Join(d.cfg.Data, "loans", name) }

// loans returns those of every run.
func (d *Daemon) loans() (loans []loan, _ error) {
	files, err := os.ReadDir(d.loanPath(""))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, f := range files {
		l, ok := parseLoan(f.Name())
		if !ok {
			return nil, errs.Unsupported.Errorf("%s is not a loan of version %s; run the release that wrote it, or remove it", d.loanPath(f.Name()), loanVersion)
		}
		loans = append(loans, l)
	}
	return loans, err
}

// lend makes l durable, which it must be before the other host learns its addresses.
func (d *Daemon) lend(l loan) error {
	err := os.MkdirAll(d.loanPath(""), 0o700)
	if err == nil {
		err = errors.Join(os.WriteFile(d.loanPath(l.name()), nil, 0o600), publish.Sync(d.loanPath("")), publish.Sync(d.cfg.Data))
	}
	if err != nil {
		return errs.Limit.Errorf("the daemon cannot record a connection to another host: %w; check its data directory", err)
	}
	return nil
}

// recall ends l if its host no longer maps it, and reports whether it did.
func (d *Daemon) recall(l loan) bool {
	if !d.returned(l) {
		return false
	}
	_ = os.Remove(d.loanPath(l.name())) // one that stays is only recalled again
	return true
}

func (d *Daemon) returned(l loan) bool {
	if host := findHost(d.host.Hosts(), l.to); mayBorrow(host) {
		return host.Address != "" && d.call(d.ctx, host.Address, func(x *exchange) error {
			_, err := x.ask(&control.Message{Op: control.OpRelease, Host: l.to, Grant: control.Grant{Base: l.base, Size: l.size}})
			return err
		}) == nil
	}
	ctx, cancel := context.WithTimeout(d.ctx, etcdPatience)
	defer cancel()
	hosts, err := d.host.ReadHosts(ctx) // the cache may be older than the loan
	return err == nil && !mayBorrow(findHost(hosts, l.to))
}

// findHost returns, for an id that is not among hosts, one that holds nothing.
func findHost(hosts []cluster.HostInfo, id string) cluster.HostInfo {
	if i := slices.IndexFunc(hosts, func(host cluster.HostInfo) bool { return host.ID == id }); i >= 0 {
		return hosts[i]
	}
	return cluster.HostInfo{}
}

// mayBorrow reports whether host may map another's heap. A run that borrows has
// an address, and its pledge keeps it an extent for as long as the heap is mapped.
func mayBorrow(host cluster.HostInfo) bool {
	switch {
	case host.Evicted:
		return false
	case host.Address == "":
		return host.EarlierExtents > 0
	}
	return host.Live || host.Extents > 0
}

// warnIfUnasked says so if host has a loan, and no address at which to ask for it.
func (d *Daemon) warnIfUnasked(host cluster.HostInfo) {
	if host.Address != "" || !mayBorrow(host) {
		return
	}
	if loans, _ := d.loans(); slices.ContainsFunc(loans, func(l loan) bool { return l.to == host.ID }) {
		d.log.Warn("a host that no longer listens has addresses of this one; they stay taken until the programs that used its earlier daemons end, or it has --listen again",
			"host", host.Label, "id", host.ID)
	}
}

// awaitReturn returns once l has ended, or this daemon stops.
func (d *Daemon) awaitReturn(l loan) {
	pause.Until(d.ctx, 10*time.Millisecond, 5*time.Second, func() bool { return d.recall(l) })
}

// recallEarlier recalls the loans of the earlier runs that nobody pins. A run needs
// all of its loans back, so it asks a host no further after one that is not.
func (d *Daemon) recallEarlier() {
	loans, _ := d.loans() // forgetRuns fails too
	out := map[[2]string]bool{}
	for _, l := range loans {
		if key := [2]string{l.run, l.to}; l.run != d.host.Run() && !out[key] {
			out[key] = d.pinned(l.run, 0, 0) || !d.recall(l)
		}
	}
}
