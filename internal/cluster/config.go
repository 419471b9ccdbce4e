package cluster

import (
	"cmp"
	"log/slog"
	"strings"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const (
	defaultPrefix = "/rpcool"
	defaultLease  = 10 * time.Second
	shortestLease = 2 * time.Second // etcd raises any shorter one to this
	longestLease  = 10 * time.Minute
	maxLabelBytes = 255
)

// Config says how a host joins a cluster. Only Host is required.
type Config struct {
	// Host is the host's lasting id, of 1 to 255 bytes.
	Host string

	// Label names the host to people. It is cut to 255 bytes.
	Label string

	// Address is where other hosts reach this one, or empty. It has no space.
	Address string

	// Prefix, by default "/rpcool", names the cluster: its keys go under
	// Prefix+"/v1/". The etcd user needs to read and write those and no others.
	Prefix string

	// Lease is how long a silent host counts as live, and keeps its names: whole
	// seconds from 2 s to 10 min, by default 10 s. etcd raises it to 1.5 times
	// its election timeout, which makes 4 s for an embedded one.
	Lease time.Duration

	// Pools are the address ranges of all the pools in the host's data directory,
	// with bases and sizes that are multiples of 2 MiB. One that cannot have its
	// addresses does not fail Join: ask [Host.Conflict] before mapping each.
	Pools []mem.Range

	// Earlier has, by run, ranges that cover the heaps of earlier runs that processes
	// may still map. They matter if etcd does not know the run, because it has lost
	// its data or is another than the run had.
	Earlier map[string][]mem.Range

	// Log discards if it is nil.
	Log *slog.Logger
}

// complete checks c and fills in its defaults.
func (c *Config) complete() error {
	if c.Host == "" || len(c.Host) > maxNameBytes {
		return errs.BadName.Errorf("a host id of %d bytes; use 1 to %d", len(c.Host), maxNameBytes)
	}
	if c.Prefix = cmp.Or(c.Prefix, defaultPrefix); len(c.Prefix) > maxNameBytes {
		return errs.BadName.Errorf("a key prefix of %d bytes; use at most %d", len(c.Prefix), maxNameBytes)
	}
	if c.Lease = cmp.Or(c.Lease, defaultLease); c.Lease < shortestLease || c.Lease > longestLease || c.Lease%time.Second != 0 {
		return errs.Limit.Errorf("a lease of %v; use whole seconds from %v to %v", c.Lease, shortestLease, longestLease)
	}
	if len(c.Address) > maxNameBytes || strings.Contains(c.Address, " ") {
		return errs.BadName.Errorf("the address %.64q is too long, or has a space", c.Address)
	}
	c.Label = strings.ToValidUTF8(c.Label[:min(len(c.Label), maxLabelBytes)], "")
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	return nil
}
