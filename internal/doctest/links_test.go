package doctest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var (
	link         = regexp.MustCompile(`\]\(([^)]*)\)`)
	heading      = regexp.MustCompile(`^#+ (.*)`)
	notInAnchors = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns those that GitHub gives a page's headings.
func anchors(page Page) map[string]bool {
	all := map[string]bool{}
	for _, line := range page.Prose {
		if m := heading.FindStringSubmatch(line.Text); m != nil {
			base := strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-")
			name := base
			for n := 1; all[name]; n++ {
				name = fmt.Sprint(base, "-", n)
			}
			all[name] = true
		}
	}
	return all
}

func follow(from Page, target string) error {
	file, anchor, _ := strings.Cut(target, "#")
	to := from
	if file != "" {
		path := filepath.Join(root, filepath.Dir(from.Path), file)
		if _, err := os.Stat(path); err != nil || anchor == "" {
			return err
		}
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		to = Parse(file, string(text))
	}
	if !anchors(to)[anchor] {
		return fmt.Errorf("%s has no heading #%s", to.Path, anchor)
	}
	return nil
}

func TestLinks(t *testing.T) {
	c := check(func(page Page) (problems []string) {
		for _, line := range page.Prose {
			for _, m := range link.FindAllStringSubmatch(Span.ReplaceAllString(line.Text, ""), -1) {
				if strings.Contains(m[1], "://") {
					continue
				}
				if err := follow(page, m[1]); err != nil {
					problems = append(problems, line.Problem("%v", err))
				}
			}
		}
		return problems
	})
	c.passes(t)
	c.finds(t, map[string]string{
		"absent.md: no such file":         "[`a`](absent.md)",
		"calls.md has no heading #absent": "[a](calls.md#absent)",
		"bad.md has no heading #comment":  fenced("sh", "# comment") + "[a](#comment)",
	})
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	readme, err := os.ReadFile(filepath.Join(root, "README.md"))
	require.NoError(t, err)
	_, table, _ := strings.Cut(string(readme), "\n## Documentation\n")
	c := check(func(page Page) []string {
		if page.Path == "README.md" || strings.Contains(table, "]("+page.Path+")") {
			return nil
		}
		return []string{"the README's table lacks " + page.Path}
	})
	c.passes(t)
	c.finds(t, map[string]string{"lacks docs/bad.md": ""})
}
