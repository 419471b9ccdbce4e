// Package old is in a replaced module whose language has no generics.
package old

import "runtime"

// Store returns its line, and what a loop's shared variable ends as.
func Store(b []byte) (line, last int) {
	var first *int
	for i := 0; i < 2; i++ {
		if b[i*100] = 1; i == 0 {
			first = &i
		}
	}
	_, _, line, _ = runtime.Caller(0)
	return line, *first
}
