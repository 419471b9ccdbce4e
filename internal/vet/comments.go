package vet

import (
	"go/ast"
	"go/token"
	"strings"

	"golang.org/x/tools/go/analysis"
)

const ignoreComment = "//rpcool:ignore"

type fileLine struct {
	file string
	line int
}

// silenced is the lines on which nothing is reported.
type silenced map[fileLine]bool

func (s silenced) has(at token.Position) bool { return s[fileLine{at.Filename, at.Line}] }

// readComments finds the comments that silence a line: their own if it has code,
// or else the next. One that gives no reason silences nothing, and is a finding.
func readComments(pass *analysis.Pass) (quiet silenced, findings []finding) {
	quiet = silenced{}
	for _, file := range pass.Files {
		for _, group := range file.Comments {
			for _, c := range group.List {
				words := strings.Fields(c.Text)
				if words[0] != ignoreComment {
					continue
				} else if len(words) == 1 {
					findings = append(findings, finding{pos: c.Pos(), check: checkComment, message: "this silences nothing without a reason; write " + ignoreComment + " REASON"})
					continue
				}
				at := pass.Fset.Position(c.Pos())
				if !followsCode(pass.Fset.File(c.Pos()), file, c) {
					at.Line++
				}
				quiet[fileLine{at.Filename, at.Line}] = true
			}
		}
	}
	return quiet, findings
}

func followsCode(lines *token.File, file *ast.File, c *ast.Comment) (found bool) {
	start := lines.LineStart(lines.PositionFor(c.Pos(), false).Line)
	ast.Inspect(file, func(n ast.Node) bool {
		if _, comment := n.(*ast.CommentGroup); n == nil || comment || n.End() < start || n.Pos() >= c.Pos() {
			return false
		}
		found = found || n.Pos() >= start || n.End() <= c.Pos()
		return !found
	})
	return found
}
