// Package cxxtest tests librpcool and the headers of `rpcool gen` as their users do:
// with a compiler, pkg-config, and C and C++ processes beside Go ones.
package cxxtest
