package main

import (
	"fmt"
	"strconv"
	"strings"

	"example.com/rpcool/bench/internal/figure"
)

// report is the content of the JSON file.
type report struct {
	figure.Host
	Rounds     int              `json:"rounds"`
	Keys       int              `json:"keys"`
	Objects    int              `json:"objects"`
	Profiled   bool             `json:"profiled"`
	Seconds    float64          `json:"seconds"`
	Skipped    []string         `json:"skipped,omitempty"`
	SkipReason string           `json:"skip_reason,omitempty"`
	Results    []result         `json:"results"`
	Slots      []slot           `json:"slots,omitempty"`
	Verdicts   []figure.Verdict `json:"targets"`
}

// result is one contender's turns in one row.
type result struct {
	Row       string    `json:"row"`
	Contender string    `json:"contender"`
	Ops       int       `json:"operations_per_turn"`
	RoundsNs  []float64 `json:"ns_per_operation"`
}

func newReport(o options) *report {
	return &report{Host: figure.ThisHost(), Rounds: o.rounds, Keys: o.keys, Objects: o.objects, Profiled: o.profileDir != ""}
}

func (r *report) skip(rows []string, reason error) {
	r.Skipped, r.SkipReason = append(r.Skipped, rows...), reason.Error()
}

func (r *report) judge(target figure.Target, name, unit string, values ...float64) {
	r.Verdicts = append(r.Verdicts, target.Judge(name, unit, values...))
}

func (r *report) speedUp(target figure.Target, subject, baseline result) {
	r.judge(target, subject.Row+": speed-up over "+baseline.Contender, "×", figure.Ratios(baseline.RoundsNs, subject.RoundsNs)...)
}

// contest is speedUp for a row that has several of ours.
func (r *report) contest(target figure.Target, subject, baseline result) {
	subject.Row += ": " + subject.Contender
	r.speedUp(target, subject, baseline)
}

func (r *report) timeRatio(target figure.Target, subject, baseline result) {
	r.judge(target, fmt.Sprintf("%s: %s ÷ %s", subject.Row, subject.Contender, baseline.Contender), "×", figure.Ratios(subject.RoundsNs, baseline.RoundsNs)...)
}

func (r *report) markdown() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s. %d rounds with %d keys and %d objects took %.0f s.\n", r.Describe(), r.Rounds, r.Keys, r.Objects, r.Seconds)
	if r.Profiled {
		b.WriteString("Profiling was on, which slows the Go contenders only.\n")
	}
	if len(r.Skipped) > 0 {
		fmt.Fprintf(&b, "**Skipped** %s: %s\n", strings.Join(r.Skipped, ", "), r.SkipReason)
	}
	if len(r.Results) > 0 {
		b.WriteString("\n| Row | Contender | ns an operation | Range over rounds | Operations a turn |\n|---|---|--:|--:|--:|\n")
	}
	for _, c := range r.Results {
		b.WriteString(figure.Row(c.Row, c.Contender, figure.Digits(figure.Median(c.RoundsNs)), figure.Range(c.RoundsNs), strconv.Itoa(c.Ops)))
	}
	return b.String() + figure.Table(r.Verdicts)
}
