package doctest

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const root = "../.."

// check finds what is wrong with a page.
type check func(Page) (problems []string)

// passes runs a check on the whole manual.
func (c check) passes(t *testing.T) {
	pages, err := Read(root)
	require.NoError(t, err)
	for _, page := range pages {
		for _, problem := range c(page) {
			t.Error(problem)
		}
	}
}

// finds requires each of the pages to have the problem that is its key.
func (c check) finds(t *testing.T, pages map[string]string) {
	for want, text := range pages {
		require.Contains(t, strings.Join(c(Parse("docs/bad.md", text)), "\n"), want)
	}
}

func fenced(language, code string) string { return "```" + language + "\n" + code + "\n```\n" }

// No block escapes the other tests by its label.
func TestBlocksNameTheirLanguage(t *testing.T) {
	c := check(func(page Page) (problems []string) {
		for _, b := range page.Blocks {
			switch b.Language {
			case "go", "c", "cpp", "sh", "console": // these have tests of their own
			case "text", "promql":
			case "json":
				if !json.Valid([]byte(b.Text)) {
					problems = append(problems, b.Problem("this is not JSON"))
				}
			default:
				problems = append(problems, b.Problem("no test knows the language %q; label output as text", b.Language))
			}
		}
		return problems
	})
	c.passes(t)
	c.finds(t, map[string]string{
		`bad.md:2: no test knows the language "golang"`: fenced("golang", "x"),
		`the language ""`: fenced("", "x"),
		"not JSON":        fenced("json", "{"),
	})
}
