package main

import (
	"math"
	"slices"

	"example.com/rpcool/bench/internal/svg"
	"example.com/rpcool/rpcool"
)

// curve returns the typical times of a level over crossingSizes, or nil unless all ran.
func curve(results []result, level rpcool.Isolation) (times []float64) {
	for _, bytes := range crossingSizes {
		i := slices.IndexFunc(results, func(r result) bool { return r.Name == crossingName(bytes, level) })
		if i < 0 {
			return nil
		}
		times = append(times, results[i].TypicalNs)
	}
	return times
}

// crossing returns the size from which a seal stays cheaper than a copy, taking
// the curves as straight between sizes on logarithmic axes.
func crossing(copied, sealed []float64) (bytes float64, ok bool) {
	if copied == nil || sealed == nil {
		return 0, false
	}
	gap := func(i int) float64 { return math.Log(sealed[i] / copied[i]) }
	last := len(crossingSizes) - 1
	for i := last - 1; i >= 0 && gap(last) < 0; i-- {
		if gap(i) >= 0 {
			from, to := float64(crossingSizes[i]), float64(crossingSizes[i+1])
			return from * math.Pow(to/from, gap(i)/(gap(i)-gap(i+1))), true
		}
	}
	return 0, false
}

// plot draws both curves as SVG, on logarithmic axes.
func plot(copied, sealed []float64) string {
	const left, right, top, bottom = 70.0, 620.0, 20.0, 320.0
	x := func(bytes int) float64 { return left + (right-left)*(math.Log2(float64(bytes))-6)/20 }
	y := func(ns float64) float64 { return bottom - (bottom-top)*(math.Log10(ns)-2)/6 }
	p := svg.New(660, 370, "A call's time by its argument's size, copied and sealed")
	for i, label := range []string{"100 ns", "1 µs", "10 µs", "100 µs", "1 ms", "10 ms", "100 ms"} {
		at := y(math.Pow(10, float64(i+2)))
		p.Rule(svg.Point{X: left, Y: at}, svg.Point{X: right, Y: at})
		p.Text(svg.Point{X: left - 8, Y: at + 4}, svg.End, svg.Black, label)
	}
	for _, bytes := range crossingSizes {
		p.Text(svg.Point{X: x(bytes), Y: bottom + 20}, svg.Middle, svg.Black, sizeName(bytes))
	}
	for n, c := range []struct {
		name, colour string
		times        []float64
	}{{"Isolated: a copy", svg.Orange, copied}, {"Sealed", svg.Blue, sealed}} {
		var points []svg.Point
		for i, ns := range c.times {
			points = append(points, svg.Point{X: x(crossingSizes[i]), Y: y(ns)})
		}
		p.Curve(c.colour, points)
		p.Text(svg.Point{X: left + 12, Y: top + 20 + 18*float64(n)}, svg.Start, c.colour, c.name)
	}
	return p.String()
}
