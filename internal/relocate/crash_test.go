package relocate_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/export"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/relocate"
)

var errPower = errors.New("the power failed")

// device is a file whose power fails after a number of writes and syncs.
type device struct {
	media.File
	cache, durable []byte
	left, written  int
}

func (d *device) Read(b []byte, off int64) error {
	clear(b[copy(b, d.cache[off:]):])
	return nil
}

func (d *device) Write(b []byte, off int64) error {
	d.written += copy(d.cache[off:], b)
	return d.step()
}

func (d *device) Sync() error {
	err := d.step()
	if err == nil {
		copy(d.durable, d.cache)
	}
	return err
}

func (d *device) step() error {
	if d.left--; d.left == 0 {
		return errPower
	}
	return nil
}

// restart keeps any of the words that were not synced.
func (d *device) restart(rng *rand.Rand) {
	for line := 0; line < len(d.cache); line += 4096 {
		for off := line; off < line+4096 && !bytes.Equal(d.cache[off:line+4096], d.durable[off:line+4096]); off += 8 {
			if rng.IntN(2) == 0 {
				copy(d.durable[off:off+8], d.cache[off:])
			}
		}
	}
	copy(d.cache, d.durable)
}

// stored returns the first pool of the exports' fixture.
func stored(t *testing.T) (export.Pool, []byte) {
	packed, err := os.ReadFile("../export/testdata/export-1.gz")
	require.NoError(t, err)
	file, err := gzip.NewReader(bytes.NewReader(packed))
	require.NoError(t, err)
	r, err := export.NewReader(file)
	require.NoError(t, err)
	var targets []export.Target
	for _, p := range r.Pools {
		f, err := os.Create(filepath.Join(t.TempDir(), "data"))
		require.NoError(t, err)
		defer func() { require.NoError(t, f.Close()) }()
		targets = append(targets, export.Target{Data: f, Identity: relocate.Identity{Address: p.Address}})
	}
	require.NoError(t, r.Receive(t.Context(), targets, export.Policy{}))
	data, err := os.ReadFile(targets[0].Data.Name())
	require.NoError(t, err)
	return r.Pools[0], data
}

func TestPowerFailsAtEveryStep(t *testing.T) {
	defer relocate.SetStep(1 << 20)()
	pool, original := stored(t)
	to := pool.Address + pool.Size
	move := func(d *device, done *uint64) error {
		if err := relocate.Headers(d, pool.Size, relocate.Identity{Address: pool.Address}, relocate.Identity{Address: to}); err != nil {
			return err
		}
		image := &puddle.Image{Range: mem.Range{Base: uintptr(to), Size: uintptr(pool.Size)}, Mem: mem.Addr(&d.cache[0])}
		require.NoError(t, image.Verify(uintptr(len(d.cache))))
		stage := relocate.Stage{Moves: []relocate.Move{{From: pool.Address, To: to, Size: pool.Size}}, Done: *done}
		return relocate.Pointers(t.Context(), d, image, stage, func(off uint64) error {
			*done = off
			return d.step()
		})
	}
	fresh := func(steps int) *device {
		// An image has addresses past its last puddle, and the race detector checks that.
		clone := func() []byte { return append(make([]byte, 0, len(original)+64), original...) }
		return &device{cache: clone(), durable: clone(), left: steps}
	}
	whole := fresh(0)
	require.NoError(t, move(whole, new(uint64)))
	image := &puddle.Image{Range: mem.Range{Base: uintptr(to), Size: uintptr(pool.Size)}, Mem: mem.Addr(&whole.durable[0])}
	pointers, _, err := image.Check(nil)
	require.NoError(t, err)
	require.Greater(t, pointers, int64(300_000))

	rng, resumed := rand.New(rand.NewPCG(7, 8)), false
	for steps := 1; steps <= -whole.left; steps++ {
		d, done := fresh(steps), uint64(0)
		require.ErrorIs(t, move(d, &done), errPower)
		d.restart(rng)
		if d.left = 1 + rng.IntN(steps); move(d, &done) != nil { // and again while it resumes
			d.restart(rng)
			d.written, d.left = 0, 0
			require.NoError(t, move(d, &done))
			resumed = resumed || done > 0 && d.written < whole.written/2
		}
		require.True(t, bytes.Equal(whole.durable, d.durable), "after step %d", steps)
	}
	require.True(t, resumed)
}
