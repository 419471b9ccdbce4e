// Command kvcache measures native calls to examples/kvcache against memcached on
// a Unix socket. The method is in docs/benchmarks.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"strings"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/bench/internal/ycsb"
)

type options struct {
	Rounds     int `json:"rounds"`
	Keys       int `json:"keys"`
	ValueBytes int `json:"value_bytes"`
	Clients    int `json:"clients"`

	profile, jsonPath string
}

// report is the content of the JSON file.
type report struct {
	figure.Host
	options
	Peer       string           `json:"peer"`
	Durability string           `json:"durability"`
	Verdicts   []figure.Verdict `json:"targets"`
}

var target = figure.AtLeast(20)

func main() {
	child.Play(playRole)
	var o options
	flag.IntVar(&o.Rounds, "rounds", 11, "how many turns each side gets in a workload")
	flag.IntVar(&o.Keys, "keys", 100_000, "how many keys are loaded; turns scale with it")
	flag.IntVar(&o.ValueBytes, "value", 100, "the size of a value in `BYTES`")
	flag.IntVar(&o.Clients, "clients", 1, "how many connections each side has, with one operation in flight on each")
	flag.StringVar(&o.profile, "cpuprofile", "", "write a CPU profile of the cache's server to `FILE`")
	flag.StringVar(&o.jsonPath, "json", "kvcache.json", "write the results to `FILE`")
	harness.Main("kvcache", &o, run)
}

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if o.Rounds < 1 || o.Rounds > 100 || o.Keys < 1000 || o.Keys > 10_000_000 || o.ValueBytes < stampBytes || o.ValueBytes > 8192 || o.Clients < 1 || o.Clients > 64 {
		return fmt.Errorf("give -rounds from 1 to 100, -keys from 1000 to 10000000, -value from %d to 8192 and -clients from 1 to 64", stampBytes)
	}
	var r rig
	defer func() { err = errors.Join(err, r.undo.UndoTo(0)) }()
	if err := r.start(ctx, o); err != nil {
		return err
	}
	rep := report{Host: figure.ThisHost(), options: o, Peer: r.peerVersion, Durability: r.durability}
	rc := newRace(o, r.ours, r.theirs)
	if _, err := rc.round(ctx, ycsb.Load, o.Keys, false); err != nil {
		return fmt.Errorf("load: %w", err)
	}
	for _, w := range ycsb.Workloads {
		if w.Usual == ycsb.Scan { // neither cache has an order
			continue
		}
		var ours, theirs, ratios []float64
		for round := range o.Rounds + 1 {
			ns, err := rc.round(ctx, w, o.Keys/keysPerOp, round%2 == 1)
			if err != nil {
				return fmt.Errorf("workload %s: %w", w.Name, err)
			}
			if round > 0 { // the first is a warm-up
				ours, theirs, ratios = append(ours, ns[0]/1e3), append(theirs, ns[1]/1e3), append(ratios, ns[1]/ns[0])
			}
		}
		rep.Verdicts = append(rep.Verdicts,
			figure.Target{}.Judge(w.Name+": kvcache", "µs", ours...),
			figure.Target{}.Judge(w.Name+": memcached", "µs", theirs...),
			target.Judge(w.Name+": speed-up", "×", ratios...))
	}
	_, err = io.WriteString(out, rep.markdown())
	return errors.Join(err, figure.Save(o.jsonPath, rep))
}

func (r *report) markdown() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s. Rounds: %d, keys: %d, bytes a value: %d, clients: %d.\n", r.Describe(), r.Rounds, r.Keys, r.ValueBytes, r.Clients)
	fmt.Fprintf(&b, "kvcache has Isolated calls and durability %s; %s has no durability.\n", r.Durability, r.Peer)
	if r.profile != "" {
		b.WriteString("Profiling was on, which slows kvcache only.\n")
	}
	return b.String() + figure.Table(r.Verdicts)
}
