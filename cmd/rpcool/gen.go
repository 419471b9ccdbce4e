package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"example.com/rpcool/internal/gen"
)

func newGenCommand() *cobra.Command {
	var opts gen.Options
	var dir string
	var check bool
	cmd := &cobra.Command{
		Use:   "gen [PACKAGES]",
		Short: "Write C and C++ headers for a Go package's methods, roots and types",
		Long: `Gen reads Go packages, named as for the go command, and writes NAME.h for C11
and NAME.hpp for C++17. They have each method and root that the packages declare
with rpcool.NewMethod, NewRawMethod, pm.Root or pm.Migrate, and all the types
that those reach. Programs that include them link librpcool.

It refuses a type that cannot be shared, and names the field. It needs the go
command, and no daemon.`,
		Example: "  rpcool gen --out include ./bank\n  rpcool gen --root main=Bank --type Receipt ./bank",
		RunE: func(cmd *cobra.Command, patterns []string) error {
			if len(patterns) == 0 {
				patterns = []string{"."}
			}
			h, err := gen.Generate(cmd.Context(), opts, patterns...)
			if err != nil {
				return err
			}
			for _, note := range h.Omitted {
				cmd.PrintErrln(escape(note))
			}
			path := filepath.Join(dir, h.Name+".h")
			if err := errors.Join(mayReplace(path), mayReplace(path+"pp")); err != nil {
				return err
			}
			return errors.Join(writeHeader(path, h.C, check), writeHeader(path+"pp", h.CXX, check))
		},
	}
	cmd.Flags().StringVarP(&dir, "out", "o", ".", "the `directory` for the headers")
	cmd.Flags().StringVar(&opts.Name, "name", "", "the `name` of the files, the C prefix and the namespace (default: the first package's)")
	cmd.Flags().StringArrayVar(&opts.Types, "type", nil, "a further Go `type`; may be repeated")
	cmd.Flags().StringArrayVar(&opts.Roots, "root", nil, "a further root, as `NAME=TYPE`; may be repeated")
	cmd.Flags().StringVar(&opts.Tags, "tags", "", "build `tags`, with commas between")
	cmd.Flags().BoolVar(&check, "check", false, "write nothing, and fail if a header is out of date")
	return cmd
}

// mayReplace refuses a file that somebody else wrote.
func mayReplace(path string) error {
	if old, _ := os.ReadFile(path); len(old) > 0 && !bytes.HasPrefix(old, []byte(gen.Banner)) {
		return fmt.Errorf("%s was not written by rpcool gen; move it, or use --name or --out", path)
	}
	return nil
}

// writeHeader leaves a header that is up to date alone, so that nothing is compiled again.
func writeHeader(path string, text []byte, check bool) error {
	if old, _ := os.ReadFile(path); bytes.Equal(old, text) {
		return nil
	} else if check {
		return fmt.Errorf("%s is missing or out of date; run this again without --check", path)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	return os.WriteFile(path, text, 0o666)
}
