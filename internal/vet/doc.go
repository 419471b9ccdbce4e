// Package vet finds, in source code, mistakes in the use of pools, buffers and
// shared types.
//
//	function  a Go function's SSA form, cut down to what the checks need
//	term      a value or an address, known by how it was made
//	home      the kind of memory that a term points into
//	state     one path through a function: its stores, logs, frees and branches
//	entry     a function that is followed from its start, with unknown arguments
//	hint      what a field, a variable or a type was seen to point into
//
// Each package is lowered to functions (lower.go), which are exported as a fact,
// so a call into another package is followed like any other. A machine runs each
// entry on terms (machine.go, call.go). RPCool's own functions and the standard
// library's are not followed but modelled (model.go, std.go), and the checks look
// at each store and use on the way (check.go). Types are checked apart (types.go).
//
// Paths are kept apart, so a finding always has one that leads to it. Every
// bound drops paths or knowledge: reaching one can hide a mistake, but is not
// itself reported.
package vet
