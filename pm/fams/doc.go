// Package fams keeps memory in a failure-atomic file: plain stores, one Sync, and no daemon.
//
//	f, err := fams.Open("counters", 1<<20)
//	f.Bytes()[0]++ // from any goroutine or system call
//	err = f.Sync()
//
// After any crash the file is as it was at the last Sync that succeeded, or at the
// one then in progress, whole. Open repairs it. The program writes a private copy,
// and Sync logs and stores the cache lines that differ.
//
//	tracking  how a Sync finds where to look: by page faults, or by marks
//	mark      a note from the program, or from `rpcool instrument`, that it wrote somewhere
//	version   a Sync that was kept, as a file beside this one
//	heap      objects in the file, which refer to each other by offsets
package fams
