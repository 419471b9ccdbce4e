package control

import (
	"context"
	"os"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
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
	Enlisted         [][16]byte `msgpack:",omitempty"` // the decisions of a member that resumes
	// An import says where a pool was, and is told where it will be, and as which.
	Address uint64 `msgpack:",omitempty"`
	UUID    [16]byte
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

// ResumePool shows a later daemon a member of the pool called name, and the decisions that its logs may name.
func (s *Session) ResumePool(ctx context.Context, name string, m *Member, enlisted [][16]byte) error {
	spec := &PoolSpec{Name: name, Enlisted: enlisted}
	_, err := s.request(ctx, &Message{Op: OpResumePool, Pool: spec, Grant: Grant{Ticket: m.Ticket, Device: m.Device}}, 0, m.Volatile()...)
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
