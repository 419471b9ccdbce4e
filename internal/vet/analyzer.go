package vet

import (
	"cmp"
	"go/token"
	"go/types"
	"maps"
	"slices"
	"strings"

	"golang.org/x/tools/go/analysis"
)

// Analyzer runs every check. A diagnostic's category is the name of its check.
var Analyzer = &analysis.Analyzer{
	Name:      "rpcool",
	Doc:       "find unlogged stores, Go pointers in shared data, unshareable types, escaping transactions and stale pointers",
	Run:       run,
	FactTypes: []analysis.Fact{new(summary), new(typeRules)},
}

// summary is what a package tells those that import it. It repeats what it needs
// of its own imports, since the go command passes on only the direct ones'.
type summary struct {
	UsesRPCool bool
	Functions  []*function
	Hints      []hint
	Reported   []string // so that callers do not report it again
}

type hint struct {
	Key  string
	Home home
}

func (*summary) AFact() {}

// program is a package and all that is known of its imports.
type program struct {
	path      string
	functions map[string]*function
	hints     map[string]home
	changed   map[string]bool // hints, in this round
	reported  map[string]bool
	classes   map[string]stdClass
	matters   map[*function]bool // see relevant
}

func (p *program) local(fn *function) bool { return fn.Package == p.path }

// outcome is what came of following one entry.
type outcome struct {
	findings []finding
	asked    map[string]bool // the hints and functions that they depend on
}

type finding struct {
	pos            token.Pos
	check, message string
	key            string // in summary.Reported
}

// isModelled reports whether a package is RPCool's own. Its tests, which have
// another path, are checked as any user's are.
func isModelled(path string) bool {
	return path == heapPath || path == pmPath || path == rpcPath ||
		strings.HasPrefix(path, modulePath+"/internal/") && !strings.HasSuffix(path, "_test") && !strings.Contains(path, "/testdata/")
}

// isFollowed reports whether a package's code is read. That of the standard
// library is not, nor that of a dependency which has nothing to do with RPCool.
func isFollowed(path, module, version string, usesRPCool bool) bool {
	return !isModelled(path) && (usesRPCool || module != "" && module != "std" && module != "cmd" && version == "")
}

func isAPI(path string) bool { return path == heapPath || path == pmPath || path == rpcPath }

func run(pass *analysis.Pass) (any, error) {
	p := &program{
		path: pass.Pkg.Path(), functions: map[string]*function{}, hints: map[string]home{},
		changed: map[string]bool{}, reported: map[string]bool{}, classes: map[string]stdClass{},
	}
	uses := p.importFrom(pass, pass.Pkg.Imports())
	module := cmp.Or(pass.Module, &analysis.Module{})
	if !isFollowed(p.path, module.Path, module.Version, uses) {
		return nil, nil
	}
	quiet, findings := readComments(pass)
	own := lower(pass, quiet)
	for _, fn := range own {
		p.functions[fn.Name] = fn
	}
	if uses {
		findings = slices.Concat(findings, checkTypes(pass, p), p.followAll(own))
	}

	type line struct {
		fileLine
		check string
	}
	seen := map[line]bool{}
	slices.SortStableFunc(findings, func(a, b finding) int { return cmp.Compare(a.pos, b.pos) })
	for _, f := range findings {
		at := pass.Fset.Position(f.pos)
		if l := (line{fileLine{at.Filename, at.Line}, f.check}); !seen[l] && !quiet.has(at) {
			seen[l], p.reported[f.key] = true, true
			pass.Report(analysis.Diagnostic{Pos: f.pos, Category: f.check, Message: f.message})
		}
	}
	pass.ExportPackageFact(p.summarize(own, uses))
	return nil, nil
}

func (p *program) importFrom(pass *analysis.Pass, imports []*types.Package) (usesRPCool bool) {
	for _, imported := range imports {
		var s summary
		pass.ImportPackageFact(imported, &s)
		usesRPCool = usesRPCool || s.UsesRPCool || isAPI(imported.Path())
		for _, fn := range s.Functions {
			p.functions[fn.Name] = fn
		}
		for _, h := range s.Hints {
			p.setHint(h.Key, h.Home)
		}
		for _, key := range s.Reported {
			p.reported[key] = true
		}
	}
	return usesRPCool
}

func (p *program) summarize(own []*function, usesRPCool bool) *summary {
	s := &summary{UsesRPCool: usesRPCool, Functions: slices.Clone(own), Reported: slices.Sorted(maps.Keys(p.reported))}
	added := map[*function]bool{}
	for i := 0; i < len(s.Functions); i++ {
		for _, name := range s.Functions[i].names() {
			if fn := p.functions[name]; fn != nil && !p.local(fn) && !added[fn] {
				added[fn] = true
				s.Functions = append(s.Functions, fn)
			}
		}
	}
	for _, key := range slices.Sorted(maps.Keys(p.hints)) {
		s.Hints = append(s.Hints, hint{key, p.hints[key]})
	}
	return s
}

// names returns the functions, variables and fields that fn mentions.
func (fn *function) names() (names []string) {
	for _, v := range fn.Values {
		if v.Form == closure || v.Form == global {
			names = append(names, v.Name)
		}
	}
	for _, b := range fn.Blocks {
		for _, s := range b.Steps {
			if s.Op == opClosure || s.Op == opField || s.Op == opPart {
				names = append(names, s.Name)
			}
		}
	}
	return names
}

// maxRounds bounds how many fields a pointer is followed through, from one function to the next.
const maxRounds = 5

// followAll follows each function that can matter, and again when a hint that it used has changed.
func (p *program) followAll(own []*function) (findings []finding) {
	called, order := p.calledFunctions(own), p.calleesFirst(own)
	outcomes := map[*function]*outcome{}
	for round := 0; round == 0 || round < maxRounds && len(p.changed) > 0; round++ {
		changed, mattered := p.changed, p.matters
		p.changed, p.matters = map[string]bool{}, p.relevant()
		for fn := range p.matters {
			changed[fn.Name] = !mattered[fn]
		}
		for _, fn := range order {
			if o := outcomes[fn]; fn.Captures || o == nil && !p.matters[fn] || o != nil && !overlap(o.asked, changed) {
				continue
			}
			m := &machine{program: p, outcome: &outcome{asked: map[string]bool{}}, called: called[fn.Name], entered: map[*function]bool{}}
			m.known = map[termKey]*term{}
			m.zero = m.number(0)
			m.enter(fn)
			changed[fn.Name] = changed[fn.Name] || fn.Settled == m.left
			fn.Settled = !m.left
			outcomes[fn] = m.outcome
		}
	}
	for _, fn := range own {
		if o := outcomes[fn]; o != nil {
			findings = append(findings, o.findings...)
		}
	}
	return findings
}

func (p *program) calleesFirst(own []*function) (order []*function) {
	seen := map[*function]bool{}
	var visit func(*function)
	visit = func(fn *function) {
		if fn != nil && p.local(fn) && !seen[fn] {
			seen[fn] = true
			for _, name := range fn.names() {
				visit(p.functions[name])
			}
			order = append(order, fn)
		}
	}
	for _, fn := range own {
		visit(fn)
	}
	return order
}

func overlap(a, b map[string]bool) bool {
	for key := range a {
		if b[key] {
			return true
		}
	}
	return false
}

// calledFunctions returns the names of those that another function calls, or
// hands to a call, or that an interface may call.
func (p *program) calledFunctions(own []*function) map[string]bool {
	called, methods, boxed := map[string]bool{}, map[string]bool{}, map[string]bool{}
	for _, fn := range own {
		for _, b := range fn.Blocks {
			for _, s := range b.Steps {
				switch {
				case s.Op == opBox:
					boxed[s.Name] = true
				case s.Op != opCall && s.Op != opDefer:
				case s.Name != "":
					methods[s.Name] = true
				case fn.Values[s.Args[0]].Name != fn.Name && !strings.HasSuffix(fn.Name, "$bound"):
					called[fn.Values[s.Args[0]].Name] = true
				}
				for _, arg := range s.Args {
					if arg >= 0 && s.Op == opCall && fn.Values[arg].Form == closure && arg != s.Args[0] {
						called[fn.Values[arg].Name] = true
					}
				}
			}
		}
	}
	for _, fn := range own {
		if recv, ok := strings.CutSuffix(fn.Name, "."+fn.Short); ok && boxed[recv] && methods[fn.Short] {
			called[fn.Name] = true
		}
	}
	return called
}

// relevant returns the functions that mention RPCool or a hint, or one that does.
func (p *program) relevant() map[*function]bool {
	matters, users := map[*function]bool{}, map[*function][]*function{}
	var queue []*function
	for _, fn := range p.functions {
		direct := fn.hasAllocator()
		for _, name := range fn.names() {
			if used := p.functions[name]; used != nil {
				users[used] = append(users[used], fn)
			}
			direct = direct || p.hints[name].shared() || p.hints[name+"[]"].shared() ||
				strings.HasPrefix(name, heapPath+".") || strings.HasPrefix(name, pmPath+".") || strings.HasPrefix(name, rpcPath+".")
		}
		if direct {
			queue = append(queue, fn)
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		if !matters[queue[0]] {
			matters[queue[0]] = true
			queue = append(queue, users[queue[0]]...)
		}
	}
	return matters
}
