//go:build rpcool_instrumented

package fams

// `rpcool instrument` sets the tag.
const instrumented = true
