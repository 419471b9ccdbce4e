package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"example.com/rpcool/internal/vet"
)

func newVetCommand() *cobra.Command {
	var asJSON bool
	var opts vet.Options
	cmd := &cobra.Command{
		Use:   "vet [PACKAGES]",
		Short: "Find mistakes in Go code that uses pools, buffers and shared types",
		Long: `Vet reads Go packages, named as for the go command, and reports:

  unlogged   a store to pool data that is not logged, or not in a transaction
  gopointer  a pointer to Go memory that is stored in shared data
  type       a type that cannot be shared
  escape     a transaction or a call that outlives its function or its goroutine
  stale      a use of a pointer after its Free, or its buffer's Reset or Close

It exits with 1 if it finds any. A comment "//rpcool:ignore REASON" silences one
line. It needs the go command, and no daemon.`,
		Example: "  rpcool vet ./...\n  go vet -vettool=$(which rpcool) ./...",
		RunE: func(cmd *cobra.Command, patterns []string) error {
			if len(patterns) == 0 {
				patterns = []string{"."}
			}
			findings, err := vet.Check(cmd.Context(), opts, patterns...)
			if err != nil {
				return err
			}
			if asJSON {
				err = writeJSON(cmd.OutOrStdout(), findings)
			} else {
				_, err = cmd.OutOrStdout().Write(findingLines(findings))
			}
			if err == nil && len(findings) > 0 {
				err = fmt.Errorf("findings: %d; fix each, or give its line the comment `//rpcool:ignore REASON`", len(findings))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().StringVar(&opts.Tags, "tags", "", "build `tags`, with commas between")
	cmd.Flags().BoolVar(&opts.Tests, "tests", true, "check test files too")
	return cmd
}

// findingLines names the files under the current directory relative to it.
func findingLines(findings []vet.Finding) []byte {
	var text bytes.Buffer
	dir, _ := os.Getwd() // without it, names stay absolute
	for _, f := range findings {
		if rel, err := filepath.Rel(dir, f.File); err == nil && filepath.IsLocal(rel) {
			f.File = rel
		}
		fmt.Fprintln(&text, escape(fmt.Sprintf("%s:%d:%d: %s", f.File, f.Line, f.Column, f.Message)))
	}
	return text.Bytes()
}

// isVetTool reports whether `go vet -vettool` gave these arguments. It asks for
// the version and the flags, and then passes flags and a file for each package.
func isVetTool(args []string) bool {
	if len(args) == 0 {
		return false
	}
	flags, last := args[:len(args)-1], args[len(args)-1]
	return len(flags) == 0 && (last == "-V=full" || last == "-flags") ||
		filepath.Base(last) == "vet.cfg" && !slices.ContainsFunc(flags, func(arg string) bool { return !strings.HasPrefix(arg, "-") })
}
