package main

import (
	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/bench/internal/localdaemon"
)

// playRole is a daemon, or a writer to be killed.
func playRole(role string, args []string) error {
	switch {
	case role == "daemon" && len(args) == 2:
		return harness.Profiled(args[1], func() error { return localdaemon.Play(args[0]) })
	case role == "victim" && len(args) == 3:
		return runVictim(args[0], args[1], args[2] == "true")
	}
	return child.ErrNoRole
}
