package vet

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"golang.org/x/tools/go/analysis"
	"golang.org/x/tools/go/analysis/checker"
	"golang.org/x/tools/go/packages"

	"example.com/rpcool/internal/source"
)

// Finding is one mistake.
type Finding struct {
	File    string `json:"file"`
	Line    int    `json:"line"`
	Column  int    `json:"column"`
	Check   string `json:"check"`
	Message string `json:"message"`
}

// Options says what Check reads.
type Options struct {
	Tags  string // build tags, with commas between
	Tests bool   // test files too
}

// Check returns the findings in the packages that the patterns name, in order of place.
func Check(ctx context.Context, opts Options, patterns ...string) ([]Finding, error) {
	uses := map[*packages.Package]bool{}
	followed := func(p *packages.Package) bool {
		for _, imported := range p.Imports {
			uses[p] = uses[p] || uses[imported] && !isModelled(imported.PkgPath) || isAPI(imported.PkgPath)
		}
		module := cmp.Or(p.Module, &packages.Module{})
		return isFollowed(p.PkgPath, module.Path, module.Version, uses[p])
	}
	roots, err := source.Load(ctx, source.Options{Tags: opts.Tags, Tests: opts.Tests, Bodies: followed}, patterns...)
	if err != nil {
		return nil, err
	}
	graph, err := checker.Analyze([]*analysis.Analyzer{Analyzer}, roots, nil)
	if err != nil {
		return nil, err
	}
	findings := []Finding{}
	for _, action := range graph.Roots {
		if action.Err != nil {
			return nil, fmt.Errorf("%s: %w", action.Package.PkgPath, action.Err)
		}
		for _, d := range action.Diagnostics {
			at := action.Package.Fset.Position(d.Pos)
			findings = append(findings, Finding{at.Filename, at.Line, at.Column, d.Category, d.Message})
		}
	}
	// A package with tests is checked with and without them.
	place := func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Column, b.Column), cmp.Compare(a.Check, b.Check))
	}
	slices.SortStableFunc(findings, place)
	return slices.CompactFunc(findings, func(a, b Finding) bool { return place(a, b) == 0 }), nil
}
