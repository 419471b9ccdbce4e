// Package short trims tests under -short, which is how the race detector runs them.
//
// The detector finds a race the first time that both accesses happen, and only between
// goroutines of one process. More rounds, sizes and processes add little but time.
// The pass without it runs every test in full.
package short

import "testing"

// Pick returns full, or brief under -short.
func Pick[T any](full, brief T) T {
	if testing.Short() {
		return brief
	}
	return full
}

// Skip skips the test under -short. Its subject must be one that the detector cannot see.
func Skip(t *testing.T, subject string) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short leaves out tests of " + subject)
	}
}
