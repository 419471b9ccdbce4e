// Package instrument adds fams marks to the stores of a program, for `go build -overlay`.
//
//	user package  one that is rewritten: of the main module, the workspace, or a replaced directory
//	foreign       code that is not, or may not be. What a call hands it is marked when the call returns.
//	ordered       an expression that the compiler evaluates at its turn: a call, a receive, a
//	              slicing, an assertion, && and ||. It loads all other operands after those.
//	pure          an expression with nothing ordered in it, which may be evaluated twice
//	hoist         to evaluate an expression into a temporary, before its statement
//
// The rewriting is of text. Whatever moves takes a line directive with it, and no
// type or predeclared name is ever spelled, so nothing that a program declares gets
// in the way. The functions that the new text calls are in pm/fams/instrumented.go.
package instrument
