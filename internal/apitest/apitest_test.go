package apitest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRecordingAddsAndNeverRemoves(t *testing.T) {
	path := filepath.Join(t.TempDir(), "record")
	require.NoError(t, os.WriteFile(path, []byte("b\nd\n"), 0o600))
	require.NoError(t, compare(path, []string{"d", "b"}, false))
	require.ErrorContains(t, compare(path, []string{"b", "c", "d"}, false), "`make api`:\n\tc")
	require.ErrorContains(t, compare(path, []string{"b", "c"}, true), "breaks users' programs:\n\td")
	require.NoError(t, compare(path, []string{"b", "c", "d"}, false))
}

func TestAPIOfC(t *testing.T) {
	header, err := os.ReadFile("../../librpcool/rpcool.h")
	require.NoError(t, err)
	text := regexp.MustCompile(`(?s)/\*.*?\*/`).ReplaceAllString(string(header), "")
	declaration := regexp.MustCompile(`(?m)^(int rpcool_[^;{]*|typedef [^;{]*(\{[^}]*\}[^;]*)?);`)
	var features []string
	for _, d := range append(declaration.FindAllString(text, -1), regexp.MustCompile(`RPCOOL_\w+ (= )?\d+`).FindAllString(text, -1)...) {
		features = append(features, strings.Join(strings.Fields(d), " "))
	}
	Check(t, "../../api/c.txt", features)
}
