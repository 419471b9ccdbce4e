package models

import (
	"embed"
	"flag"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
)

//go:embed *.pml
var sources embed.FS

var all = flag.Bool("all", false, "also check the scenes and mutants that CI has no time for")

// scene is a model, the macros that it is checked with, and those that each make a mutant of it.
type scene struct{ model, macros, mutants string }

// Each scene and each mutant costs a compilation, which is most of the time of these.
var scenes = []scene{
	{"calls", "EACH=2", "NO_RECHECK_BY_SERVER NO_RECHECK_BY_CALLER PLAIN_ANSWER"},
	{"calls", "CANCELS STARTS", "NO_RING_TO_CANCEL"},
	{"calls", "IDEAL_CLIENT CALLERS=2 SLOTS=2 CROWDS", "PLAIN_POST"},
	{"calls", "IDEAL_CLIENT EACH=2 SLOTS=2 STARTS BLOCKS WATCHES", "NO_SIGNAL_TO_WATCHER"},
	{"calls", "IDEAL_CLIENT CANCELS CLIENT_DIES WATCHES", "DROPPING_BEFORE_HOLD"},
	{"calls", "IDEAL_SERVER CALLERS=2 CANCELS", "FREEING_WHEN_CANCELLED"},
	{"calls", "IDEAL_SERVER CALLERS=2 SERVER_DIES", "NO_HANG_UP"},
	{"podbell", "", "RINGS_BEFORE_GONE"},
	{"hostile", "PAGES=1 ASKS=2 WITNESSES", "NO_BLOCKING_BY_GRANTS LOOKING_BEFORE_GRANT NO_BREAKING"},
	{"hostile", "PAGES=1 ASKS=2 KEPT=0 THREADS=2 GRANTS=2", "REVOKING_FOR_ANY_THREAD"},
	{"honest", "FIRST=0 SECOND=0 WITNESSES", "SPAN_BEFORE_SERIAL"},
	{"honest", "FIRST=2 SECOND=0 APART UNCONFINED", "SPAN_OF_TWO_WORDS"},
	{"honest", "FIRST=0 SECOND=2 BATCH=2 KEEPS UNCONFINED", "ALL_OR_NONE LEAVING_IT_TO_THE_BATCH"},
}

var moreScenes = []scene{
	{"calls", "EACH=2 CANCELS", "PARKING_WHEN_RUNG"},
	{"calls", "IDEAL_CLIENT EACH=2 SLOTS=2 STARTS CANCELS", "NO_RECHECK_OF_CONTEXT"},
	{"calls", "IDEAL_SERVER CALLERS=2 STARTS", "NO_COLLECT_IN_LOOSEN"},
	{"calls", "IDEAL_SERVER IDEAL_CLIENT CALLERS=2 EACH=2 SLOTS=2 SHRINKS", "NO_CLEARING_OF_REACH"},
	{"hostile", "PAGES=2 ASKS=1 KEPT=0 REPLACES", "ANY_MAPPING_RETIRES"},
	{"hostile", "PAGES=1 ASKS=0 HANDLERS=2 ROOMS", "HOLDING_A_ROOM NO_FORGETTING_OF_ROOMS"},
	{"hostile", "PAGES=2 ASKS=2 KEPT=0 THREADS=2 GRANTS=2", "OVERLAPPING_GRANTS KERNEL_BEFORE_GRANTS"},
	{"honest", "FIRST=2 SECOND=0", "NO_WORD_OF_USE"},
}

// These have millions of states.
var largeScenes = []scene{
	{"calls", "CALLERS=2 SLOTS=2", ""},
	{"calls", "IDEAL_CLIENT CALLERS=2 SLOTS=2 BLOCKS CROWDS WATCHES", ""},
	{"hostile", "PAGES=2 ASKS=2", ""},
	{"honest", "FIRST=0 SECOND=2 BATCH=2 KEEPS", ""},
}

// effort is the flags of gcc and of the verifier that suit a size of search.
type effort struct{ optimise, table, depth string }

var (
	small = effort{"-O0", "-w20", "-m50000"} // optimising would take longer than the search
	big   = effort{"-O1", "-w24", "-m2000000"}
)

func TestModels(t *testing.T) {
	short.Skip(t, "models")
	proctest.NeedPrograms(t, "spin", "gcc")
	for _, s := range scenes {
		s.check(t, small)
	}
	if *all {
		for _, s := range moreScenes {
			s.check(t, small)
		}
		for _, s := range largeScenes {
			s.check(t, big)
		}
	}
}

var (
	states = regexp.MustCompile(`\S+ states, stored`)
	// A fault of the model's own, such as a bad index, reads otherwise.
	violation = regexp.MustCompile(`pan:1: assertion violated +[^- ].*`)
)

func (s scene) check(t *testing.T, e effort) {
	name := strings.TrimSpace(s.model + " " + s.macros)
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		report := s.search(t, e, "")
		require.Contains(t, report, "errors: 0\n")
		require.Contains(t, report, "Full statespace search")
		require.NotRegexp(t, "not completed|too small|out of memory|MEMLIM", report)
		t.Log(states.FindString(report))
	})
	for mutant := range strings.FieldsSeq(s.mutants) {
		t.Run(name+" "+mutant, func(t *testing.T) {
			t.Parallel()
			report := s.search(t, e, mutant)
			require.Regexp(t, violation, report)
			t.Log(violation.FindString(report))
		})
	}
}

// search returns the verifier's report. Its status is 0 whatever it finds.
func (s scene) search(t *testing.T, e effort, mutant string) string {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, sources))
	run := func(name string, args ...string) string {
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s: %s", cmd, out)
		return string(out)
	}
	var macros []string
	for macro := range strings.FieldsSeq(s.macros + " " + mutant) {
		macros = append(macros, "-D"+macro)
	}
	run("spin", append(macros, "-a", s.model+".pml")...)
	// Partial order reduction is unsound with the provided clauses that stand for deaths.
	run("gcc", e.optimise, "-w", "-DSAFETY", "-DNOFAIR", "-DNOREDUCE", "-DMEMLIM=4096", "-o", "pan", "pan.c")
	// With -E a process may wait for ever: each model says for itself what must hold once all do.
	return run("./pan", "-E", "-n", e.table, e.depth)
}
