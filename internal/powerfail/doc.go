// Package powerfail is a test: it runs pools' transactions and their recovery on
// simulated storage, crashes them at every step, and compares what is left with a model.
//
//	device  a simulated file, mapped or not, which knows all that a crash could leave in it
//	disk    the devices of one or two pools
//	point   the moment before a Flush, Stream, Put, Fence, Write, Sync, Reserve or
//	        Discard; also that after each of the workload's stores and commits
//	image   a copy of the disk, as a crash at one point might leave it
//	world   a disk, with the daemon and the members that use it
//	model   the acknowledged commits, and those in progress
//	story   a workload
//	tiers   a first pool that is stored in two files, with a mover
//	filer   a program with a failure-atomic file, which is crashed in the same way
//
// A kill keeps all that was written. A power failure leaves each word that is not
// durable with any value that it has had, at a point, since it last was. The devices
// promise no more than package media does: a fence covers only its own goroutine's
// flushes, a writer's sync covers no store to a mapping, and what a failed sync
// covered is not written by a later one.
//
// One goroutine of a world runs at a time, so a seed repeats a run. A failure names
// its seed and point:
//
//	go test ./internal/powerfail -run 'TestCrash/disk-sync/small' -seed 1 -point 17
//	go test ./internal/powerfail -seed 2 -images 50    # a longer search
package powerfail
