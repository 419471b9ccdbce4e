package main

import (
	"fmt"
	"math"
	"slices"

	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/svg"
)

// headline is a row of the README's table, and a bar of its plot.
type headline struct {
	work, peer   string
	ours, theirs string
	speedUp      float64
}

func (p *page) headlines() []headline {
	ratio := func(program, name string) float64 { return p.number(cell{program, name, "Measured"}) }
	call := func(work, peer, ours, theirs string) headline {
		return headline{work, peer, p.callTime(ours), p.callTime(theirs), ratio(".", ours+": speed-up over "+theirs+" |")}
	}
	pool := func(work, peer, row, contender string) headline {
		time := func(who string) string {
			return duration(p.number(cell{"./pools", row + " | " + who + " |", "ns an operation"}))
		}
		return headline{work, peer, time("pm"), time(contender), ratio("./pools", row+": speed-up over "+contender+" |")}
	}
	unary := func(column string) string {
		return duration(1e3 * p.number(cell{"./grpcshm", "unary echo, 64 B |", column}))
	}
	peak := func(side string) string {
		return figure.Digits(slices.Max(p.numbers(cell{"./socialnet", "", side + ": posts a second"}))) + " posts/s"
	}
	return []headline{
		call("A checked call, 64 bytes each way", "gRPC", "echo64/isolated", "echo64/grpc"),
		{"The same from unchanged gRPC code", "gRPC", unary("grpcshm, µs"), unary("gRPC, µs"), ratio("./grpcshm", "gRPC / grpcshm: unary echo, 64 B |")},
		call("A 10,000-node tree built, sent and walked", "gRPC", "tree10k/isolated", "tree10k/grpc"),
		call("64 bytes each way over TCP on loopback", "gRPC", "tcp/echo64", "tcp/echo64-grpc"),
		{"Four gRPC services that share two cores", "gRPC", peak("RPCool"), peak("gRPC"), ratio("./socialnet", "Peak rate")},
		call("A call that must wake its server", "a Unix socket", "parked/isolated", "parked/unix"),
		pool("A durable put on disk", "bbolt", "put/1", "bbolt Update"),
		pool("An 8-byte transaction with cache flushes", "libpmemobj", "tx/write8", "libpmemobj"),
		pool("A lookup in a stored B-tree", "libpmemobj", "btree/C", "libpmemobj"),
	}
}

func (p *page) callTime(contender string) string {
	return duration(1e3 * p.number(cell{".", contender + " |", "Typical µs"}))
}

func duration(ns float64) string {
	if ns >= 1e6 {
		return figure.Digits(ns/1e6) + " ms"
	}
	return figure.Digits(ns/1e3) + " µs"
}

// summary is the README's figures.
func (p *page) summary() string {
	text := "| Work | RPCool | Peer | Speed-up |\n|---|--:|--:|--:|\n"
	for _, h := range p.headlines() {
		text += figure.Row(h.work, h.ours, h.theirs+", "+h.peer, figure.Digits(h.speedUp)+" ×")
	}
	return text + fmt.Sprintf("\nAn unchecked call takes %s, or %s with a pointer to a 1 MiB tree. One cache line there and back takes %s.\n",
		p.callTime("noop/trusted"), p.callTime("pass1MiB/trusted"), p.callTime("noop/floor"))
}

// plot draws a bar for each headline, from 1 × on a logarithmic axis.
func (p *page) plot() string {
	const labels, left, right, top, pitch = 290.0, 300.0, 640.0, 14.0, 26.0
	all := p.headlines()
	least, most := 0.8, 100.0
	for _, h := range all {
		least, most = min(least, h.speedUp), max(most, h.speedUp)
	}
	x := func(ratio float64) float64 { return left + (right-left)*math.Log(ratio/least)/math.Log(most/least) }
	bottom := top + pitch*float64(len(all))
	picture := svg.New(760, bottom+48, "RPCool's speed-up over its peers")
	for tick := 1.0; tick <= most; tick *= 10 {
		picture.Rule(svg.Point{X: x(tick), Y: top}, svg.Point{X: x(tick), Y: bottom})
		picture.Text(svg.Point{X: x(tick), Y: bottom + 16}, svg.Middle, svg.Black, fmt.Sprint(tick, " ×"))
	}
	picture.Text(svg.Point{X: (left + right) / 2, Y: bottom + 36}, svg.Middle, svg.Black, "RPCool's speed-up, on a logarithmic scale")
	for i, h := range all {
		y, colour := top+pitch*float64(i), svg.Blue
		if h.speedUp < 1 {
			colour = svg.Orange
		}
		picture.Text(svg.Point{X: labels, Y: y + 17}, svg.End, svg.Black, h.work)
		picture.Box(svg.Point{X: x(1), Y: y + 4}, svg.Point{X: x(h.speedUp), Y: y + pitch - 4}, colour)
		picture.Text(svg.Point{X: x(max(h.speedUp, 1)) + 6, Y: y + 17}, svg.Start, colour, figure.Digits(h.speedUp)+" × "+h.peer)
	}
	return picture.String()
}
