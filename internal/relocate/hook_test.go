package relocate

// SetStep has progress recorded every so many bytes, until undo.
func SetStep(bytes uintptr) (undo func()) {
	old := stepBytes
	stepBytes = bytes
	return func() { stepBytes = old }
}
