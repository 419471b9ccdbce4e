package daemon

import (
	"testing"

	"github.com/stretchr/testify/require"

	shared "example.com/rpcool/heap"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

func TestTiersInMetricsAndCalls(t *testing.T) {
	r := newRigs(t, 0)[0]
	r.cfg.Metrics, r.cfg.Tiers = "0", Tiers{FastBytes: 4 * puddle.ChunkBytes, Slow: t.TempDir()}
	r.restart()
	ctx, socket := r.bounded(), rpcool.WithSocket(r.cfg.Socket)
	pool := must(pm.Open(ctx, "p", pm.Create(), pm.WithSocket(r.cfg.Socket), pm.WithMaxSize(32<<20), pm.WithDurability(pm.ProcessCrash)))
	defer func() { require.NoError(t, pool.Close()) }()
	type block [3 << 16]int64
	var blocks [6]*block
	for i := range blocks {
		require.NoError(t, pool.Update(ctx, func(tx *pm.Tx) error {
			blocks[i] = must(shared.New[block](tx))
			blocks[i][0] = int64(i + 1)
			return nil
		}))
	}
	srv := must(rpcool.Listen(ctx, "shop", socket, rpcool.WithPool(pool)))
	defer func() { require.NoError(t, srv.Close()) }()
	get := rpcool.NewMethod[int, block]("get")
	get.Handle(srv, func(_ *rpcool.Call, i *int) (*block, error) { return blocks[*i], nil })
	go func() { _ = srv.Serve(ctx) }()
	conn := must(rpcool.Dial(ctx, "shop", socket))
	defer func() { require.NoError(t, conn.Close()) }()
	for i := range blocks {
		require.EqualValues(t, i+1, must(get.Invoke(ctx, conn, &i))[0])
	}
	require.NoError(t, conn.Pool().Check(ctx))

	text := r.shows(`pool_tier_stuck{pool="p"} 0`)
	for _, line := range []string{
		`fast_tier_size_bytes 8.388608e\+06`, `fast_tier_threshold_percent [5-9]\d`,
		`pool_tier_bytes{pool="p",tier="fast"} [1-9]`, `pool_tier_bytes{pool="p",tier="slow"} [1-9]`,
	} {
		require.Regexp(t, "\nrpcool_"+line, text)
	}
}

func TestAFullTierStaysTheReason(t *testing.T) {
	r := monitored(t, 0)
	r.cfg.Tiers = Tiers{FastBytes: 64 * puddle.ChunkBytes, Slow: t.TempDir()}
	r.restart()
	require.NoError(t, r.pool().Close())
	var p *pool
	r.mu.Lock()
	for _, p = range r.pools {
		break
	}
	r.mu.Unlock()
	r.noteMove(p, 0, true, errs.Full.Errorf("no room"))
	r.noteMove(p, 0, true, nil) // spares need none
	r.noteMove(p, 1, false, nil)
	r.shows(`pool_tier_stuck{pool="p"} 1`, `pool_tier_moved_bytes_total{pool="p",tier="fast"} 2.097152e+06`)
	r.noteMove(p, 2, true, nil)
	r.shows(`pool_tier_stuck{pool="p"} 0`, `pool_tier_moved_bytes_total{pool="p",tier="slow"} 4.194304e+06`)
}
