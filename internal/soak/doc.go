// Package soak has one test, which runs everything at once under random kills and pauses.
//
//	go test ./internal/soak -v -timeout 0 -duration 30m [-seed N]
//
// Three hosts share an etcd. Two are a pod, and all listen on loopback with TLS.
//
//   - An actor is a daemon, a server or a client, through all of its processes.
//   - A steady actor is paused but never ended, so its resources must stay flat.
//   - A job is one kind of work that one client repeats. None but the one that tests
//     deadlines has any, so what hangs stays hung.
//   - The board is a file that all map. It has the jobs' counts and the acknowledged commits.
//   - A round is a storm of faults, and then a calm in which every job must succeed again.
//   - A rest is a calm in which no job runs, and resources are measured.
//
// The seed repeats the faults and the jobs' choices, but not how they interleave.
package soak
