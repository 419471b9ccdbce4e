package lib_test

import (
	"testing"

	"example.com/rpcool/pm/fams"
)

func TestOwnStoresAreMarked(t *testing.T) {
	f, err := fams.Open(t.TempDir()+"/file", 4096, fams.Verify(), fams.WithTracking(fams.Marks))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	copy(f.Bytes()[100:], "test")
	f.Bytes()[0]++
	if err := f.Sync(); err != nil {
		t.Fatal(err)
	}
}
