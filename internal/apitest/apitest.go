// Package apitest holds the product to the records in api/, which list what releases promise.
// A feature is one line, so a change to one shows as a line that is gone and one that is new.
package apitest

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

var record = flag.Bool("record", false, "add new features to the records in api/; none is ever removed")

// Check fails the test unless the record at path has exactly these features.
func Check(t *testing.T, path string, features []string) {
	t.Helper()
	if err := compare(path, features, *record); err != nil {
		t.Error(err)
	}
}

func compare(path string, features []string, add bool) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	if gone := without(promised, features); len(gone) > 0 {
		err = fmt.Errorf("%s promises what is now gone or changed, which breaks users' programs:\n\t%s", path, strings.Join(gone, "\n\t"))
	}
	added := without(features, promised)
	switch {
	case len(added) == 0:
		return err
	case add:
		all := slices.Compact(slices.Sorted(slices.Values(append(promised, added...))))
		return errors.Join(err, os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644))
	}
	return errors.Join(err, fmt.Errorf("%s lacks these; if they are to be supported for good, run `make api`:\n\t%s", path, strings.Join(added, "\n\t")))
}

func without(these, those []string) []string {
	return slices.DeleteFunc(slices.Clone(these), func(line string) bool { return slices.Contains(those, line) })
}
