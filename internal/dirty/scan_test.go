package dirty

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
)

func TestScanners(t *testing.T) {
	const pages = 9000 // more than one read of pagemap covers
	swap := func(path string) func(*testing.T, *Scanner) {
		return func(t *testing.T, s *Scanner) {
			require.NoError(t, s.pagemap.Close())
			s.pagemap, _ = os.Open(path)
		}
	}
	const sinceLastScan, sinceMapping, everything = 0, 1, 2
	for name, c := range map[string]struct {
		protects bool
		cripple  func(*testing.T, *Scanner)
		finds    int
	}{
		"write protection":     {true, nil, sinceLastScan},
		"copied pages":         {false, nil, sinceMapping},
		"no ioctl":             {false, func(_ *testing.T, s *Scanner) { s.noIoctl = true }, sinceMapping},
		"a refused ioctl":      {true, func(_ *testing.T, s *Scanner) {}, sinceMapping}, // it is not watched
		"an unhelpful pagemap": {false, swap(os.DevNull), everything},
		"no proc":              {false, swap(filepath.Join(t.TempDir(), "missing")), everything},
	} {
		t.Run(name, func(t *testing.T) {
			var s *Scanner
			var err error
			if !c.protects {
				s = NewScanner()
			} else if s, err = NewProtector(); err != nil {
				proctest.Need(t, err)
			}
			require.NoError(t, err)
			f, err := os.Create(filepath.Join(t.TempDir(), "file"))
			require.NoError(t, err)
			require.NoError(t, f.Truncate(pages*mem.PageBytes))
			b, err := unix.Mmap(int(f.Fd()), 0, pages*mem.PageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE)
			require.NoError(t, err)
			defer func() { require.NoError(t, errors.Join(s.Close(), unix.Munmap(b), f.Close())) }()
			r := mem.Range{Base: mem.Addr(&b[0]), Size: uintptr(len(b))}
			if c.cripple != nil {
				c.cripple(t, s)
			} else {
				require.NoError(t, s.Watch(r))
			}

			var want []uintptr
			for page := range uintptr(pages) {
				if c.finds == everything {
					want = append(want, page)
				}
			}
			// Some rounds have far more regions than one call returns, and some just that many.
			for _, round := range []struct{ first, step, count int }{{0, 1, 0}, {0, 7, 1280}, {3, 2, len(s.regions)}, {3, 2, len(s.regions) + 1}, {pages - 600, 1, 600}, {0, 1, 0}} {
				if c.finds == sinceLastScan {
					want = nil
				}
				require.Zero(t, b[mem.PageBytes], "a page that is only read")
				for i := range round.count {
					page := round.first + i*round.step
					b[page*mem.PageBytes+i%mem.PageBytes]++
					want = append(want, uintptr(page))
				}
				slices.Sort(want)
				want = slices.Compact(want)
				var found []uintptr
				s.Scan(r, func(page uintptr) { found = append(found, page) })
				require.Equal(t, want, found, "%+v", round)
			}
		})
	}
}
