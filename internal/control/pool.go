package control

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
)

// PoolSpec names a pool and says what is wanted of it.
type PoolSpec struct {
	Name             string
	Create, ReadOnly bool
	Pod              bool `msgpack:",omitempty"`
	SelfContained    bool `msgpack:",omitempty"`
	Pinned, Tiered   bool `msgpack:",omitempty"`
	Mode             media.Mode
	Size             uint64
	Perm             uint32
	Decision         [16]byte
	// An import says where a pool was, and is told where it will be, and as which.
	Address uint64 `msgpack:",omitempty"`
	UUID    [16]byte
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

// Member is an opening of a pool. One in a pod has only the device, as its heap's file, and a pin.
type Member struct {
	Token  uint64
	Ticket []byte
	Mode   media.Mode
	// SelfContained is whether the pool refuses pointers into others.
	SelfContained bool
	Tiered        bool
	Device        *Device
	Heap          Heap // read-only for a reader, as Board and Shelf are
	// Pin keeps a later daemon from the pool: from its addresses while it is open,
	// and from recovering it or rolling the member back until Unpin.
	Pin, Board, Lobby *os.File
	Slow              *os.File    // if it is tiered; as Heap's
	Shelf             *os.File    // in disk-sync mode
	Stored            [3]*os.File // for a writer: the data file, and the two of the redo log
}

// files lists them in the order in which they travel.
func (m *Member) files(readOnly bool) []**os.File {
	files := []**os.File{&m.Heap.File, &m.Pin}
	if m.Device != nil {
		return files
	}
	if files = append(files, &m.Board, &m.Lobby); m.Mode == media.DiskSync {
		files = append(files, &m.Shelf)
	}
	if m.Tiered {
		files = append(files, &m.Slow)
	}
	if !readOnly {
		files = append(files, &m.Stored[0], &m.Stored[1], &m.Stored[2])
	}
	return files
}

// Files returns what goes with OpOpenPool's answer.
func (m *Member) Files() (files []*os.File) {
	for _, f := range m.files(false) {
		files = append(files, *f)
	}
	return files
}

// Volatile returns the files that only members keep when a daemon ends.
func (m *Member) Volatile() []*os.File {
	if m.Mode == media.DiskSync {
		return []*os.File{m.Board, m.Lobby, m.Heap.File, m.Shelf}
	}
	return []*os.File{m.Board, m.Lobby}
}

// A pin has a read lock on three bytes, each counted from one of these.
const (
	PinActive = 0       // by its holder's pid
	PinMapped = 1 << 32 // likewise
	PinSeated = 2 << 32 // by its token
)

// Unpin says that the member will never again read, write or hold anything of the pool.
// In a pod it stays a member, because nothing else keeps what it maps from reuse.
func (m *Member) Unpin() error {
	if m.Device != nil {
		return nil
	}
	unlock := func(start, n int64) error {
		return unix.FcntlFlock(m.Pin.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: start, Len: n})
	}
	return errors.Join(unlock(PinSeated, 0), unlock(PinActive, PinMapped))
}

// OpenPool makes the session a member of a pool. errs.Busy means to try again.
func (s *Session) OpenPool(ctx context.Context, spec PoolSpec) (*Member, error) {
	r, err := s.request(ctx, &Message{Op: OpOpenPool, Pool: &spec}, asGranted)
	if err != nil {
		return nil, err
	}
	m := &Member{Token: r.Grant.ID, Ticket: r.Grant.Ticket, Mode: r.pool().Mode, SelfContained: r.pool().SelfContained, Tiered: r.pool().Tiered, Device: r.Grant.Device}
	places := m.files(spec.ReadOnly)
	if err := r.check(len(places)); err != nil {
		return nil, err
	}
	m.Heap = r.heap()
	for i, f := range r.files {
		*places[i] = f
	}
	return m, nil
}

// ResumePool shows a later daemon a member of the pool called name.
func (s *Session) ResumePool(ctx context.Context, name string, m *Member) error {
	_, err := s.request(ctx, &Message{Op: OpResumePool, Pool: &PoolSpec{Name: name}, Grant: Grant{Ticket: m.Ticket, Device: m.Device}}, 0, m.Volatile()...)
	return err
}

func (r received) pool() *PoolSpec {
	if r.Pool == nil {
		return new(PoolSpec)
	}
	return r.Pool
}

// ClosePool says that the member has unmapped its pool. It returns once the
// daemon has dismissed it.
func (s *Session) ClosePool(ctx context.Context) error {
	_, err := s.request(ctx, &Message{Op: OpClosePool}, 0)
	return err
}

// NewLog returns the file of a new undo log.
func (s *Session) NewLog(ctx context.Context) (*os.File, error) {
	r, err := s.request(ctx, &Message{Op: OpNewLog}, 1)
	if err != nil {
		return nil, err
	}
	return r.files[0], nil
}

// NewDecision returns a new decision file, and enlists the member in it.
func (s *Session) NewDecision(ctx context.Context) ([16]byte, *os.File, error) {
	r, err := s.request(ctx, &Message{Op: OpNewDecision}, 1)
	if err != nil {
		return [16]byte{}, nil, err
	}
	return r.pool().Decision, r.files[0], nil
}

// Enlist keeps a decision file until the member's logs are resolved.
func (s *Session) Enlist(ctx context.Context, decision [16]byte) error {
	_, err := s.request(ctx, &Message{Op: OpEnlist, Pool: &PoolSpec{Decision: decision}}, 0)
	return err
}

// Fold says that a segment of the redo log has ended, or that a tiered pool has grown.
func (s *Session) Fold() { _ = s.wire.Send(&Message{Op: OpFold}) }

// RemovePool deletes a pool that nobody has open.
func (s *Session) RemovePool(ctx context.Context, name string, inPod bool) error {
	_, err := s.request(ctx, &Message{Op: OpRemovePool, Pool: &PoolSpec{Name: name, Pod: inPod}}, 0)
	return err
}

// ChmodPool sets who may open a pool from now on.
func (s *Session) ChmodPool(ctx context.Context, name string, perm uint32) error {
	_, err := s.request(ctx, &Message{Op: OpChmodPool, Pool: &PoolSpec{Name: name, Perm: perm}}, 0)
	return err
}

// PinPool sets whether a pool is kept in the fast tier.
func (s *Session) PinPool(ctx context.Context, name string, pinned bool) error {
	_, err := s.request(ctx, &Message{Op: OpPinPool, Pool: &PoolSpec{Name: name, Pinned: pinned}}, 0)
	return err
}

// DescribePool returns one pool's part of the status.
func (s *Session) DescribePool(ctx context.Context, name string, inPod bool) (*PoolStatus, error) {
	r, err := s.request(ctx, &Message{Op: OpDescribePool, Pool: &PoolSpec{Name: name, Pod: inPod}}, 0)
	if err != nil {
		return nil, err
	}
	if r.Status == nil || len(r.Status.Pools) != 1 {
		return nil, errs.Protocol.Errorf("the daemon's answer has no pool")
	}
	return &r.Status.Pools[0], nil
}

// MaxImports is how many pools can be imported together.
const MaxImports = 64

// Import readies new pools, which nobody else sees until CommitImport. The
// session's end deletes them. It returns their addresses and UUIDs.
func (s *Session) Import(ctx context.Context, pools []PoolSpec) ([]PoolSpec, error) {
	r, err := s.request(ctx, &Message{Op: OpImport, Imports: pools}, 0)
	if err != nil {
		return nil, err
	}
	if len(r.Imports) != len(pools) {
		return nil, errs.Protocol.Errorf("the daemon readied %d pools in place of %d", len(r.Imports), len(pools))
	}
	return r.Imports, nil
}

// ImportData returns the data file of one of Import's pools, to be filled.
func (s *Session) ImportData(ctx context.Context, name string) (*os.File, error) {
	r, err := s.request(ctx, &Message{Op: OpImportData, Pool: &PoolSpec{Name: name}}, 1)
	if err != nil {
		return nil, err
	}
	return r.files[0], nil
}

// CommitImport ends an import: with all of its pools, whose data must be synced, or if keep is false with none.
func (s *Session) CommitImport(ctx context.Context, keep bool) error {
	_, err := s.request(ctx, &Message{Op: OpCommitImport, Pool: &PoolSpec{Create: keep}}, 0)
	return err
}
