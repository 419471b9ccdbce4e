package main

import (
	"context"
	"errors"
	"runtime/debug"
	"slices"
	"strings"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/examples/cooldb/store"
	"example.com/rpcool/pm"
)

// gcPercent is for every process. It helps gRPC most, which makes most garbage.
const gcPercent = 400

// playRole is a daemon, or a contender's server.
func playRole(role string, args []string) error {
	if len(args) != 3 {
		return child.ErrNoRole
	}
	debug.SetGCPercent(gcPercent)
	c := slices.IndexFunc(contenders, func(c contender) bool { return c.name == role })
	m := slices.IndexFunc(modes, func(m mode) bool { return m.durability.String() == args[1] })
	switch {
	case role == "daemon":
		return harness.Profiled(args[2], func() error { return localdaemon.Play(args[0]) })
	case c >= 0 && m >= 0:
		return harness.Profiled(args[2], func() error { return runServer(contenders[c], args[0], modes[m].durability) })
	}
	return child.ErrNoRole
}

func runServer(c contender, dir string, durability pm.Durability) (err error) {
	ctx, stop := context.WithCancel(context.Background())
	go func() { child.AwaitStop(); stop() }()
	pool, err := pm.Open(ctx, strings.ToLower(c.name), pm.Create(), pm.WithSocket(localdaemon.Socket(dir)), pm.WithDurability(durability))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pool.Close()) }()
	s, err := store.Open(ctx, pool, searchedPaths...)
	if err != nil {
		return err
	}
	serve, err := c.listen(ctx, s, dir)
	if err != nil {
		return err
	}
	child.Ready()
	return serve()
}
