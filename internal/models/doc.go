// Package models has Promela models of the protocols between processes, and a test
// that checks them with spin. It has no Go code of its own.
//
//	calls.pml    park and wake, with client.pml and server.pml
//	podbell.pml  the bell between two kernels
//	hostile.pml  seals against a confined client that does what it likes, with ledger.pml
//	honest.pml   seals for the library's own client, with ledger.pml
//
//	scene   a model with its sizes, and a choice of what may happen; spin visits all its states
//	mutant  a scene with one rule of the protocol dropped, in which spin must find a fault
//
// Each step names the Go function that it stands for. Nothing but a reader ties the
// two together, so a change to such a function needs the same change here.
//
// To follow a fault step by step, in a copy of this directory:
//
//	spin -DEACH=2 -DNO_RECHECK_BY_SERVER -run -E calls.pml
//	spin -DEACH=2 -DNO_RECHECK_BY_SERVER -t -p calls.pml
package models
