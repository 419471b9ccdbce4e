package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
)

func writeJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}

// result is what a command found. It writes itself for people.
type result interface{ write(io.Writer) error }

func writeReport(w io.Writer, r result, asJSON bool) error {
	if asJSON {
		return writeJSON(w, r)
	}
	return r.write(w)
}

// writeAligned lines up the columns of text, which tabs separate.
func writeAligned(w io.Writer, text []byte) error {
	aligned := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := aligned.Write(text); err != nil {
		return err
	}
	return aligned.Flush()
}

func table[T any](text *bytes.Buffer, header string, items []T, row func(T) string) {
	if len(items) > 0 {
		fmt.Fprintf(text, "\n%s\n", header)
	}
	for _, item := range items {
		fmt.Fprintln(text, row(item))
	}
}

// escape makes text that another program chose fit for one line of a terminal.
// What is printable stays as it is, since it may have been quoted already.
func escape(text string) string {
	var b strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
