package cluster

import (
	"context"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
)

func TestANameHasOneHolder(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	a, b := join(t, cli, "a"), join(t, cli, "b")
	require.NoError(t, a.Claim(ctx, "shop/cart"))
	require.NoError(t, b.Claim(ctx, "shop"))
	require.ErrorIs(t, a.Claim(ctx, "shop/cart"), errs.NameTaken)
	require.ErrorIs(t, a.Claim(ctx, "shop/"), errs.BadName)

	require.NoError(t, b.Unclaim(ctx, "shop/cart"))
	err := b.Claim(ctx, "shop/cart")
	require.ErrorIs(t, err, errs.NameTaken)
	require.ErrorContains(t, err, `host "a"`)

	require.NoError(t, a.Unclaim(ctx, "shop/cart"))
	require.NoError(t, b.Claim(ctx, "shop/cart"))
}

func TestAFailedUnclaimIsFinishedLater(t *testing.T) {
	cli := newEtcd(t)
	h := join(t, cli, "a")
	require.NoError(t, h.Claim(t.Context(), "x"))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, h.Unclaim(ctx, "x"), context.Canceled)
	awaitKeys(t, cli, namePrefix, 0)
}

func TestNamesAreReclaimedAfterTheLeaseLapses(t *testing.T) {
	cli := newEtcd(t)
	h := join(t, cli, "a")
	lapse := func() {
		require.NoError(t, h.exchange(t.Context(), func(ctx context.Context) error { return h.revoke(ctx, h.lease) }))
	}
	require.NoError(t, h.Claim(t.Context(), "x"))
	lapse()
	require.NoError(t, h.Claim(t.Context(), "y"))
	awaitKeys(t, cli, namePrefix, 2)
	lapse()
	awaitKeys(t, cli, namePrefix, 2)
	awaitKeys(t, cli, extentPrefix, 1)
}

func TestJoinEvictsTheEarlierRun(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	old := join(t, cli, "a")
	require.NoError(t, old.Claim(ctx, "x"))
	h := join(t, cli, "a")
	require.NoError(t, h.Claim(ctx, "x"))
	require.ErrorIs(t, old.Claim(ctx, "y"), errs.Denied)
	require.NoError(t, old.Close())
	awaitKeys(t, cli, namePrefix, 1)
}

func TestCheckName(t *testing.T) {
	for _, name := range []string{"a", "shop/Cart_v1.2-b", strings.Repeat("a", 255)} {
		require.NoError(t, CheckName(name))
	}
	for _, name := range []string{"", "/a", "a/", "a//b", "a/../b", ".", "a b", "a\x00", "é", "\xff", strings.Repeat("a", 256)} {
		require.ErrorIs(t, CheckName(name), errs.BadName, "%q", name)
	}
}

func FuzzCheckName(f *testing.F) {
	f.Add("shop/cart")
	f.Add("../x")
	f.Fuzz(func(t *testing.T, name string) {
		if CheckName(name) == nil {
			require.Equal(t, namePrefix+name, path.Join(namePrefix, name))
		}
	})
}
