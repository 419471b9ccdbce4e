package main

import (
	"math/big"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzSize requires that a size is refused, or is what a reader would take it for.
func FuzzSize(f *testing.F) {
	for _, text := range []string{"", "0", "512MiB", "1.5 gb", "1,5GiB", "-1", "1e3", "1EiB", "16EiB", "18446744073709551617", ".1"} {
		f.Add(text)
	}
	form := regexp.MustCompile(`^([0-9.]+)[\s\v\x{85}\pZ]*(?:([kmgtpe])(i?))?b?[\s\v\x{85}\pZ]*$`)
	f.Fuzz(func(t *testing.T, text string) {
		var size byteSize
		if size.Set(text) != nil {
			require.Zero(t, size)
			return
		}
		parts := form.FindStringSubmatch(strings.ToLower(text))
		require.NotNil(t, parts, "%q was taken for %d", text, size)
		number, ok := new(big.Rat).SetString(parts[1])
		require.True(t, ok)
		want, _ := number.Float64()
		for range strings.Index(" kmgtpe", parts[2]) {
			want *= map[string]float64{"": 1000, "i": 1024}[parts[3]]
		}
		require.InDelta(t, want, float64(size), 1+want/1e12)
		require.True(t, size > 0 && size <= 1<<60)
	})
}
