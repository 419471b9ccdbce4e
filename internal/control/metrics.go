package control

import (
	"context"
	"os"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/pack"
	"example.com/rpcool/internal/tally"
)

// Metrics has the figures of what a user's Status lists. Each list is sorted.
type Metrics struct {
	PID      int
	Channels []ChannelMetrics
	Pools    []PoolMetrics
	Quotas   []QuotaMetrics
	// FastBytes is the size of the fast tier, if there are two, and Threshold the share of it above which cold data moves down.
	FastBytes uint64
	Threshold float64
}

// ChannelMetrics is all that goes by one name, whose server may have gone or be on another host.
type ChannelMetrics struct {
	Name    string
	Server  *Peer          // nil unless it listens here
	Methods []tally.Method // none unless its counters were read

	Local, Pod, Network, Confined int // connections
	Heaps                         int
	Bytes, Reserved               uint64 // of the heaps
}

// PoolMetrics is a pool and what has happened in it.
type PoolMetrics struct {
	PoolStatus
	gate.Totals
	Replays uint64 // recoveries of the whole pool by this run of the daemon
}

// QuotaMetrics is the use of one resource by a user, or by its process that uses most.
type QuotaMetrics struct {
	UID      uint32 `json:"uid"`
	Scope    string `json:"scope"`
	Resource string `json:"resource"`
	Used     uint64 `json:"used"`
	Limit    uint64 `json:"limit"`
}

// Metrics has the daemon read the counters that this user may see.
func (s *Session) Metrics(ctx context.Context) (*Metrics, error) {
	r, err := s.request(ctx, &Message{Op: OpMetrics}, 0)
	if err != nil {
		return nil, err
	}
	m := new(Metrics)
	if err := pack.Unmarshal(r.Metrics, m); err != nil {
		return nil, errs.Protocol.Errorf("the daemon's answer has no metrics: %v", err)
	}
	return m, nil
}

// ShowTally follows Listen or ResumeListen, with the file of the server's tally.Sheet.
func (s *Session) ShowTally(ctx context.Context, f *os.File) error {
	_, err := s.request(ctx, &Message{Op: OpTally}, 0, f)
	return err
}
