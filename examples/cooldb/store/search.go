package store

import (
	"context"
	"encoding/json"
	"iter"
	"strconv"
	"strings"
)

// query is a parsed PATH and VALUE.
type query struct {
	path    []string
	text    string // what a string must say
	literal string // the canonical form of a number, true, false or null; or ""
}

func newQuery(path, value string) *query {
	q := &query{path: splitPath(path), text: value}
	if isScalar(value) && value[0] == '"' {
		q.text = unquote(value)
	} else if isScalar(value) {
		q.literal = canonical(value)
	}
	return q
}

// splitPath splits at dots; a backslash makes the next character plain.
func splitPath(path string) (steps []string) {
	var step []byte
	for i := 0; i <= len(path) && path != ""; i++ {
		if i == len(path) || path[i] == '.' {
			steps, step = append(steps, string(step)), nil
			continue
		}
		if path[i] == '\\' && i+1 < len(path) {
			i++
		}
		step = append(step, path[i])
	}
	return steps
}

func unquote(literal string) string {
	if !strings.Contains(literal, `\`) {
		return literal[1 : len(literal)-1]
	}
	var text string
	_ = json.Unmarshal([]byte(literal), &text) // it was checked when it was stored
	return text
}

// says is unquote(literal) == text. An escape is longer than what it stands for,
// so most literals are told apart by their length or their first byte.
func says(literal, text string) bool {
	if len(literal)-2 < len(text) || text != "" && literal[1] != text[0] && literal[1] != '\\' {
		return false
	}
	return unquote(literal) == text
}

// canonical gives equal numbers one spelling, without rounding: 1.50 and 15e-1.
func canonical(literal string) string {
	if literal[0] > '9' {
		return literal
	}
	mantissa, exponent, _ := strings.Cut(strings.ToLower(literal), "e")
	mantissa, negative := strings.CutPrefix(mantissa, "-")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimRight(whole+fraction, "0")
	if digits == "" {
		return "0"
	}
	sign := ""
	if negative {
		sign = "-"
	}
	return sign + strings.TrimLeft(digits, "0") + "e" + shifted(exponent, int64(len(whole)-len(digits)))
}

// shifted adds to an exponent, which may be empty or of any length, in linear time.
func shifted(exponent string, shift int64) string {
	const int64Digits = 18 // and far more than any shift has
	sign, digits := "", strings.TrimLeft(exponent, "+-0")
	if strings.HasPrefix(exponent, "-") {
		sign = "-"
	}
	if len(digits) <= int64Digits {
		e, _ := strconv.ParseInt(sign+digits, 10, 64) // no digits are 0
		return strconv.FormatInt(e+shift, 10)
	}
	if sign != "" {
		shift = -shift
	}
	sum := []byte("0" + digits)
	for i, carry := len(sum)-1, shift; carry != 0; i-- {
		carry += int64(sum[i] - '0')
		digit := (carry%10 + 10) % 10
		sum[i], carry = '0'+byte(digit), (carry-digit)/10
	}
	return sign + strings.TrimLeft(string(sum), "0")
}

func (q *query) matches(literal string) bool {
	if literal[0] == '"' {
		return says(literal, q.text)
	}
	return q.literal != "" && canonical(literal) == q.literal
}

// place is the way from a document's root to a value: an index into Items at each level.
type place []int

var escapeStep = strings.NewReplacer(`\`, `\\`, `.`, `\.`)

// from spells the place as a PATH.
func (p place) from(v *Value) string {
	steps := make([]string, len(p))
	for level, i := range p {
		if v.IsObject {
			steps[level] = escapeStep.Replace(unquote(v.Names[i]))
		} else {
			steps[level] = strconv.Itoa(i)
		}
		v = &v.Items[i]
	}
	return strings.Join(steps, ".")
}

// walk calls found with each scalar that path selects below v, which is at at.
func walk(v *Value, path []string, at place, found func(literal string, at place)) {
	switch {
	case v.Container == nil:
		if len(path) == 0 {
			found(v.Text, at)
		}
	case !v.IsObject:
		// An array is searched throughout, unless the step picks elements itself.
		only := -1
		if len(path) > 0 {
			if n, err := strconv.ParseUint(path[0], 10, 31); err == nil {
				only, path = int(n), path[1:]
			} else if path[0] == "*" {
				path = path[1:]
			}
		}
		for i := range v.Items {
			if only < 0 || i == only {
				walk(&v.Items[i], path, append(at, i), found)
			}
		}
	case len(path) > 0:
		for i, literal := range v.Names {
			if path[0] == "*" || says(literal, path[0]) {
				walk(&v.Items[i], path[1:], append(at, i), found)
			}
		}
	}
}

// scan calls found with each match in the documents.
func (q *query) scan(ctx context.Context, docs iter.Seq2[string, *Value], found func(Document, place)) error {
	scratch := make(place, 0, usualDepth)
	for key, tree := range docs {
		if err := ctx.Err(); err != nil {
			return err
		}
		walk(tree, q.path, scratch, func(literal string, at place) {
			if q.matches(literal) {
				found(stored(key, tree), at)
			}
		})
	}
	return nil
}
