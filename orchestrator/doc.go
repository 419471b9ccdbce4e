// Package orchestrator runs the etcd in which the hosts of a cluster agree on who holds
// which addresses and channel names. There is no other server: each daemon takes its
// part by transactions and leases.
//
// A daemon without endpoints calls [Embed] itself. Call it to give several daemons one
// etcd, as in a test: their daemon.Etcd.Endpoints are those of [Embedded.Client].
package orchestrator
