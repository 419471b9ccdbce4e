package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"example.com/rpcool/internal/cluster"
)

const (
	pageBytes    = 2 << 20
	defaultBytes = 1 << 30
)

// fleet is some hosts under a prefix of their own, and their live heaps.
type fleet struct {
	hosts []*cluster.Host
	heaps []heap
	mixed bool // sizes vary
	rand  *rand.Rand
}

type heap struct {
	host *cluster.Host
	base uint64
}

// with calls f with a new cluster that has no heaps.
func (b *bench) with(ctx context.Context, hosts int, f func(*fleet) error) (err error) {
	b.clusters++
	prefix, c := fmt.Sprintf("/%d", b.clusters), &fleet{rand: rand.New(rand.NewPCG(1, 2))}
	defer func() {
		for _, h := range c.hosts {
			err = errors.Join(err, h.Close())
		}
	}()
	for i := range hosts {
		h, err := cluster.Join(ctx, b.etcd.Client(), cluster.Config{Host: fmt.Sprintf("host%02d", i), Prefix: prefix})
		if err != nil {
			return err
		}
		c.hosts = append(c.hosts, h)
	}
	return f(c)
}

// size is the default, or from 2 MiB to 1 GiB with small ones likelier.
func (c *fleet) size() uint64 {
	if !c.mixed {
		return defaultBytes
	}
	return pageBytes * (1 + c.rand.Uint64N(1<<c.rand.IntN(10)))
}

// fill deals heaps to the first holders hosts. With mixed sizes it grants twice
// as many and releases a random half, which leaves holes.
func (c *fleet) fill(ctx context.Context, heaps, holders int) error {
	total := heaps
	if c.mixed {
		total *= 2
	}
	for i := range total {
		h := c.hosts[i%holders]
		base, err := h.Grant(ctx, c.size())
		if err != nil {
			return err
		}
		c.heaps = append(c.heaps, heap{h, base})
	}
	c.rand.Shuffle(total, func(i, j int) { c.heaps[i], c.heaps[j] = c.heaps[j], c.heaps[i] })
	for _, h := range c.heaps[heaps:] {
		h.host.Release(h.base)
	}
	c.heaps = c.heaps[:heaps]
	return nil
}

// churn replaces a random heap by a new one on the same host, n times.
func (c *fleet) churn(ctx context.Context, n int) (err error) {
	for range n {
		h := &c.heaps[c.rand.IntN(len(c.heaps))]
		h.host.Release(h.base)
		if h.base, err = h.host.Grant(ctx, c.size()); err != nil {
			return err
		}
	}
	return nil
}
