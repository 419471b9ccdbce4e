package cluster

import (
	"context"
	"errors"
	"strings"

	"example.com/rpcool/internal/errs"
)

const maxNameBytes = 255

// CheckName returns an error unless name can be a channel's: at most 255 bytes,
// in parts joined by "/". A part is made of ASCII letters, digits, ".", "_" and
// "-", and is neither "." nor "..".
func CheckName(name string) error {
	if len(name) > maxNameBytes {
		return errs.BadName.Errorf("%.32q... has %d bytes; use at most %d", name, len(name), maxNameBytes)
	}
	for part := range strings.SplitSeq(name, "/") {
		if part == "" || part == "." || part == ".." {
			return errs.BadName.Errorf(`%q has a part that is empty, "." or ".."; use a name like "shop/cart"`, name)
		}
		for _, r := range part {
			if !isNameRune(r) {
				return errs.BadName.Errorf(`%q contains %q; use ASCII letters, digits, ".", "_" and "-", with "/" between parts`, name, r)
			}
		}
	}
	return nil
}

func isNameRune(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '.' || r == '_' || r == '-'
}

// claim is a name that this host serves, or would but for a lapse.
type claim struct {
	revision int64 // of its key's last writing
	lost     bool  // another host has taken it since
}

// Claim makes name this host's, until Unclaim or Close. If the host's lease
// lapses, the name is claimed again as soon as etcd answers and no other host
// has it.
func (h *Host) Claim(ctx context.Context, name string) error {
	if err := CheckName(name); err != nil {
		return err
	}
	err := h.exchange(ctx, func(ctx context.Context) error {
		if h.wants(h.keys.name(name)) {
			return errs.NameTaken.Errorf("%q is served on this host; stop that server or choose another name", name)
		}
		revision, err := h.putName(ctx, name)
		if err != nil {
			return err
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		h.names[name] = claim{revision: revision}
		return nil
	})
	if err != nil && !errors.Is(err, errs.NameTaken) {
		h.repair.post()
		return during(err, "claiming %q", name)
	}
	return err
}

// Unclaim frees name, if this host has it. After an error the name is free on
// this host, and becomes free elsewhere once etcd answers.
func (h *Host) Unclaim(ctx context.Context, name string) error {
	h.mu.Lock()
	delete(h.names, name)
	h.mu.Unlock()
	return during(h.giveUp(ctx, h.keys.name(name)), "freeing %q", name)
}

// Serves reports whether name is claimed here, and not known to have become
// another host's during a lapse. It does not ask etcd.
func (h *Host) Serves(name string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	c, ok := h.names[name]
	return ok && !c.lost && h.stopped == nil
}

func (h *Host) putName(ctx context.Context, name string) (revision int64, err error) {
	revision, holder, err := h.putLeased(ctx, h.keys.name(name))
	if err == nil && revision == 0 {
		err = errs.NameTaken.Errorf("%q is served on %s; stop that server or choose another name", name, h.nameHost(ctx, holder.host))
	}
	return revision, err
}

// reclaim writes again the key of a name that was claimed.
func (h *Host) reclaim(ctx context.Context, name string) error {
	revision, err := h.putName(ctx, name)
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, ok := h.names[name]; ok && (err == nil || errors.Is(err, errs.NameTaken)) {
		h.names[name] = claim{revision: revision, lost: err != nil}
	}
	return err
}

// noticeName compares a claim of name, if there is one, with v. It needs mu.
func (h *Host) noticeName(v *view, name string) {
	c, ok := h.names[name]
	if !ok || v.revision < c.revision {
		return
	}
	if kv := v.kvs[h.keys.name(name)]; kv == nil {
		h.repair.post()
	} else if parseOwner(kv.Value) != h.self {
		h.names[name] = claim{revision: c.revision, lost: true}
		h.repair.post()
	}
}
