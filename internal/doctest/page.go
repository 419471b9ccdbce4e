// Package doctest reads the manual, for the tests that hold it to the product. This
// package's tests compile its code, and check its links and the names that it mentions.
// Those of cmd/rpcool check its commands and flags.
//
// A block of Go is checked as statements. It sees the declarations of
// testdata/surroundings.go, and of the blocks before it on its page.
package doctest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// Page is a Markdown file.
type Page struct {
	Path   string    // from the repository's root
	Blocks []Passage // fenced code
	Spans  []Passage // code within a line
	Prose  []Passage // each line outside the blocks, with its spans
}

// Passage is a part of a page.
type Passage struct {
	Path     string
	Line     int
	Language string // of a block
	Text     string
}

// Problem says what is wrong with the passage, and where it is.
func (p Passage) Problem(format string, args ...any) string {
	return fmt.Sprintf("%s:%d: %s", p.Path, p.Line, fmt.Sprintf(format, args...))
}

// Read returns the manual of the repository at root.
func Read(root string) ([]Page, error) {
	var pages []Page
	for _, pattern := range []string{"README.md", "docs/*.md", "deploy/*.md", "examples/*/*.md"} {
		paths, _ := filepath.Glob(filepath.Join(root, pattern))
		if len(paths) == 0 {
			return nil, fmt.Errorf("%s has no %s", root, pattern)
		}
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			name, _ := filepath.Rel(root, path)
			pages = append(pages, Parse(name, string(text)))
		}
	}
	return pages, nil
}

// Span matches code within a line.
var Span = regexp.MustCompile("`([^`]+)`")

// Parse takes a page apart. A block that is not closed runs to the page's end.
func Parse(path, text string) Page {
	page := Page{Path: path}
	var fenced bool
	var prose strings.Builder // with empty lines for the blocks, since a span may run over a line's end
	for i, line := range strings.Split(text, "\n") {
		switch language, fence := strings.CutPrefix(strings.TrimSpace(line), "```"); {
		case fence:
			if fenced = !fenced; fenced {
				page.Blocks = append(page.Blocks, Passage{Path: path, Line: i + 2, Language: language})
			}
		case fenced:
			page.Blocks[len(page.Blocks)-1].Text += line + "\n"
		default:
			page.Prose = append(page.Prose, Passage{Path: path, Line: i + 1, Text: line})
			prose.WriteString(line)
		}
		prose.WriteString("\n")
	}
	text = prose.String()
	for _, at := range Span.FindAllStringSubmatchIndex(text, -1) {
		code := strings.ReplaceAll(text[at[2]:at[3]], "\n", " ")
		page.Spans = append(page.Spans, Passage{Path: path, Line: 1 + strings.Count(text[:at[0]], "\n"), Text: code})
	}
	return page
}
