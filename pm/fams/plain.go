//go:build !rpcool_instrumented

package fams

const instrumented = false
