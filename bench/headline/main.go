// Command headline rewrites all that is derived from the tables of docs/benchmarks.md:
// that page's list of missed targets, the README's figures, and docs/headline.svg.
// It measures nothing. Run it in bench/.
package main

import (
	"fmt"
	"os"
	"path/filepath"

	"example.com/rpcool/bench/internal/harness"
)

const (
	benchmarksFile = "docs/benchmarks.md"
	readmeFile     = "README.md"
	plotFile       = "docs/headline.svg"
)

func main() {
	harness.ParseFlags("headline", "")
	harness.Exit("headline", rewrite(".."))
}

func rewrite(root string) error {
	files, err := derive(root)
	if err != nil {
		return err
	}
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(root, name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// derive returns what each file of the repository at root should hold.
func derive(root string) (map[string]string, error) {
	files := map[string]string{}
	for _, name := range []string{benchmarksFile, readmeFile} {
		text, err := os.ReadFile(filepath.Join(root, name))
		if err != nil {
			return nil, fmt.Errorf("%w; run this in bench/", err)
		}
		files[name] = string(text)
	}
	p := parse(files[benchmarksFile])
	derived := map[string]string{benchmarksFile: p.misses(), readmeFile: p.summary()}
	files[plotFile] = p.plot()
	if p.err != nil {
		return nil, fmt.Errorf("%s: %w", benchmarksFile, p.err)
	}
	for name, text := range derived {
		var err error
		if files[name], err = splice(files[name], text); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return files, nil
}
