package main

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"example.com/rpcool/bench/internal/figure"
)

// A program's output stands between beginMark, which goes on with its name, and endMark.
const (
	beginMark = "<!-- begin: go run "
	endMark   = "<!-- end -->"
	self      = "./headline"
)

// page is the tables that the benchmarks printed.
type page struct {
	subjects []*subject
	err      error // of the first figure that was asked for and not found
}

type subject struct {
	heading, program string
	rows             []row
}

type row struct {
	line  string
	cells map[string]string // by the column's name
}

func cells(line string) []string {
	all := strings.Split(strings.Trim(line, "|"), "|")
	for i := range all {
		all[i] = strings.TrimSpace(all[i])
	}
	return all
}

func parse(text string) *page {
	p := new(page)
	var heading string
	var open *subject
	var columns []string
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		switch program, begins := strings.CutPrefix(strings.TrimSuffix(line, " -->"), beginMark); {
		case strings.HasPrefix(line, "## "):
			heading = line[len("## "):]
		case begins && program != self:
			open, columns = &subject{heading: heading, program: program}, nil
			p.subjects = append(p.subjects, open)
		case line == endMark:
			open = nil
		case open == nil || !strings.HasPrefix(line, "|"):
			columns = nil
		case columns == nil:
			columns = cells(line)
		case !strings.HasPrefix(line, "|-"):
			r := row{line, map[string]string{}}
			for i, cell := range cells(line) {
				if i < len(columns) {
					r.cells[columns[i]] = cell
				}
			}
			open.rows = append(open.rows, r)
		}
	}
	return p
}

// cell names a figure by how its row starts, and by its column.
type cell struct{ program, row, column string }

// numbers returns a column of all the rows that c fits. There is at least one.
func (p *page) numbers(c cell) (numbers []float64) {
	for _, s := range p.subjects {
		for _, r := range s.rows {
			text, has := r.cells[c.column]
			if s.program != c.program || !has || !strings.HasPrefix(r.line, "| "+c.row) {
				continue
			}
			digits, _, _ := strings.Cut(text, " ")
			n, err := strconv.ParseFloat(digits, 64)
			if err != nil || !(n > 0) || math.IsInf(n, 0) {
				p.err = cmp.Or(p.err, fmt.Errorf("%q is not a positive number, in the row %s", text, r.line))
			}
			numbers = append(numbers, n)
		}
	}
	if numbers == nil {
		p.err = cmp.Or(p.err, fmt.Errorf("the output of `go run %s` has no row %q with a column %q", c.program, c.row, c.column))
		return []float64{1}
	}
	return numbers
}

func (p *page) number(c cell) float64 {
	numbers := p.numbers(c)
	if len(numbers) > 1 {
		p.err = cmp.Or(p.err, fmt.Errorf("the output of `go run %s` has %d rows %q; paste it in place of the old", c.program, len(numbers), c.row))
	}
	return numbers[0]
}

var (
	notInAnchors = regexp.MustCompile(`[^a-z0-9 -]`)
	comparison   = regexp.MustCompile(`: (speed-up|(mean )?time ÷|rate ÷).*`) // the end of a figure's name, which the list does without
)

// misses names each figure that misses its target, without repeating it.
func (p *page) misses() string {
	text := "| Subject | Targets met | Missed |\n|---|--:|---|\n"
	for _, s := range p.subjects {
		var met int
		var missed []string
		for _, r := range s.rows {
			switch r.cells["Met"] {
			case "":
			case "yes":
				met++
			default:
				missed = append(missed, comparison.ReplaceAllString(r.cells["Figure"], ""))
			}
		}
		anchor := strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(s.heading), ""), " ", "-")
		text += figure.Row(fmt.Sprintf("[%s](#%s)", s.heading, anchor), fmt.Sprintf("%d of %d", met, met+len(missed)), strings.Join(missed, "; "))
	}
	return text
}

// splice puts derived between this program's marks in a Markdown page.
func splice(text, derived string) (string, error) {
	mark := beginMark + self + " -->\n"
	before, rest, begins := strings.Cut(text, mark)
	_, after, ends := strings.Cut(rest, endMark)
	if !begins || !ends {
		return "", fmt.Errorf("it needs the lines %s and %s", strings.TrimSpace(mark), endMark)
	}
	return before + mark + derived + endMark + after, nil
}
