// Package svg draws the plots in docs/.
package svg

import (
	"fmt"
	"html"
	"strings"
)

// The colours of the plots. They have a white ground, so that a dark page does not hide them.
const (
	Black  = "#111"
	Blue   = "#1d4ed8"
	Orange = "#c2410c"
)

// Anchor says which part of a text stands at its point.
type Anchor string

const (
	Start  Anchor = "start"
	Middle Anchor = "middle"
	End    Anchor = "end"
)

// Point is in pixels from the top left corner.
type Point struct{ X, Y float64 }

// Picture is an SVG document. What is drawn later covers what was drawn earlier.
type Picture struct{ b strings.Builder }

func New(width, height float64, title string) *Picture {
	p := new(Picture)
	fmt.Fprintf(&p.b, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="sans-serif" font-size="12">`+"\n"+
		"<title>%s</title>\n", width, height, html.EscapeString(title))
	p.Box(Point{}, Point{width, height}, "white")
	return p
}

// Box fills the rectangle that has these opposite corners.
func (p *Picture) Box(a, b Point, colour string) {
	fmt.Fprintf(&p.b, `<path d="M%.0f %.0fH%.0fV%.0fH%.0[1]fZ" fill="%[5]s"/>`+"\n", a.X, a.Y, b.X, b.Y, colour)
}

// Rule draws a faint line of the grid.
func (p *Picture) Rule(from, to Point) {
	fmt.Fprintf(&p.b, `<path d="M%.0f %.0fL%.0f %.0f" stroke="#ddd"/>`+"\n", from.X, from.Y, to.X, to.Y)
}

func (p *Picture) Curve(colour string, through []Point) {
	fmt.Fprintf(&p.b, `<polyline fill="none" stroke-width="2" stroke="%s" points="`, colour)
	for _, at := range through {
		fmt.Fprintf(&p.b, "%.0f,%.0f ", at.X, at.Y)
	}
	p.b.WriteString(`"/>` + "\n")
}

// Text writes one line, whose baseline goes through at.
func (p *Picture) Text(at Point, anchor Anchor, colour, text string) {
	fmt.Fprintf(&p.b, `<text x="%.0f" y="%.0f" text-anchor="%s" fill="%s">%s</text>`+"\n", at.X, at.Y, anchor, colour, html.EscapeString(text))
}

func (p *Picture) String() string { return p.b.String() + "</svg>\n" }
