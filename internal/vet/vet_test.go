package vet

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/source"
	"example.com/rpcool/internal/vet/testdata/parity"
)

// found is the findings in the test packages and the examples, which are loaded once.
var found = sync.OnceValues(func() ([]Finding, error) {
	patterns := []string{"./testdata/cases", "./testdata/lib", "./testdata/facade", "./testdata/model", "./testdata/parity"}
	if !testing.Short() {
		patterns = append(patterns, "../../examples/...")
	}
	return Check(context.Background(), Options{Tests: true}, patterns...)
})

// findingsIn returns those under a path, by line.
func findingsIn(t *testing.T, path string) map[int][]Finding {
	all, err := found()
	require.NoError(t, err)
	path, err = filepath.Abs(path)
	require.NoError(t, err)
	byLine := map[int][]Finding{}
	for _, f := range all {
		if strings.HasPrefix(f.File, path) {
			byLine[f.Line] = append(byLine[f.Line], f)
		}
	}
	return byLine
}

var want = regexp.MustCompile("/[/*] want ([a-z ]*[a-z])(?: `(.*)`)?")

// TestCases wants, on each line, a finding of each check that its comment names
// and no other. A pattern in the comment must match the first.
func TestCases(t *testing.T) {
	files, err := filepath.Glob("testdata/cases/*.go")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range append(files, "testdata/lib/lib.go", "testdata/facade/facade.go", "testdata/model/model.go") {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".go"), func(t *testing.T) {
			source, err := os.ReadFile(file)
			require.NoError(t, err)
			findings := findingsIn(t, file)
			for i, line := range strings.Split(string(source), "\n") {
				var wanted, got []string
				for _, f := range findings[i+1] {
					got = append(got, f.Check)
				}
				slices.Sort(got)
				match := want.FindStringSubmatch(line)
				if match != nil {
					wanted = strings.Fields(match[1])
				}
				if !slices.Equal(wanted, got) {
					t.Errorf("%s:%d: %s\ngot %v", file, i+1, strings.TrimSpace(line), findings[i+1])
				} else if match != nil {
					assert.Regexp(t, match[2], findings[i+1][0].Message, "%s:%d", file, i+1)
				}
			}
		})
	}
}

func TestExamplesHaveNoFindings(t *testing.T) {
	if testing.Short() {
		t.Skip("the examples bring in gRPC and etcd")
	}
	require.Empty(t, findingsIn(t, "../../examples"))
}

func TestTypesAreJudgedAsAtRunTime(t *testing.T) {
	const file = "testdata/parity/parity.go"
	source, err := os.ReadFile(file)
	require.NoError(t, err)
	before, _, _ := bytes.Cut(source, []byte("[]error{\n"))
	first, findings := bytes.Count(before, []byte("\n"))+2, findingsIn(t, file)
	for i, err := range parity.Errors() {
		if err == nil {
			assert.Empty(t, findings[first+i])
		} else if assert.Len(t, findings[first+i], 1, "%v", err) {
			_, problem, _ := strings.Cut(findings[first+i][0].Message, ": ")
			assert.Contains(t, err.Error(), problem)
		}
	}
}

func TestWhatDoesNotLoadIsAnError(t *testing.T) {
	for pattern, cause := range map[string]string{
		"./testdata/broken": "broken.go:4:13",
		"./testdata/absent": "absent",
		"../../docs/...":    "none matches",
	} {
		_, err := Check(t.Context(), Options{}, pattern)
		require.ErrorIs(t, err, source.ErrLoad, pattern)
		require.ErrorContains(t, err, cause)
	}
}
