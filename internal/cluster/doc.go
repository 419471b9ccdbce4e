// Package cluster keeps, in etcd, what the hosts of a cluster must agree
// on: who holds which addresses and which channel names.
//
//   - A host is one daemon's lasting identity. Its label names it to people.
//   - A run is one [Join] of a host. The host is live while the run's lease lasts.
//   - An extent is 64 GiB of the address window, held by one run, by one host's
//     pools or by a pod. The window has 320, which bounds the number of hosts.
//   - A grant is the addresses that one heap or one pool occupies. A heap's
//     belongs to a run; a pool's lasts across runs.
//   - A conflict is a pool that cannot have its addresses in this run.
//   - A pod is up to 16 hosts that share a device, each in a numbered seat. The
//     device has one range of the window: address = base + offset.
//   - A device extent is one of at most 1024 parts of a device, held by one
//     host, across its runs, or by the pod for its pools.
//   - An epoch is one life of etcd's data. A restore from a backup ends it too.
//
// [Host.Grant] is served from the run's extents without a word to etcd, and
// takes more extents by transaction only when they are full. [Host.GrantPool]
// and [Pod.Grant] do the same with theirs. [Host.Hosts] and [Host.Locate] are
// served from a cache that one watch feeds.
//
// # Keys
//
// All are under the prefix and "/v1/". INDEX has four digits and SEAT two.
//
//	epoch                   random; the one key that outlasts every host
//	retired                 a later version of the keys; only a later release writes it
//	hosts/HOST              "RUN ADDRESS LABEL", the record; written at each registration
//	live/HOST               "RUN HOST", leased
//	gone/HOST               "left" or "evicted", until the host registers again
//	names/NAME              "RUN HOST", leased
//	locks/HOST              "RUN HOST" of the survivor that fences HOST, leased
//	extents/INDEX           "RUN HOST", "pools HOST" or "pod POD"
//	pods/POD/id             32 hexadecimal digits
//	pods/POD/layout         "0xBASE BYTES ALIGN"
//	pods/POD/seats/SEAT     "seat HOST"
//	pods/POD/extents/INDEX  "device HOST" or "pod POD"
//
// # Fencing
//
// Extents have no lease because a lapsed lease only suggests death: processes
// may still map the addresses. Those of a dead run stay taken until its host,
// which alone can tell that nothing maps them, calls [Host.Forget], or until a
// survivor has powered the host off and calls [Host.Evict].
//
//	        lapse            Evict
//	live ----------> lapsed -------> evicted ---+
//	 |   <----------                    ^       | holds nothing
//	 |     register                     | Evict v
//	 +-------------> left --------------+   no record
//	      Close
//
// Join leads from any state to live, and Close straight to no record if the host
// holds nothing. Each of a run's writes is conditional on the record being its
// own, with no gone key. A run whose record is missing was removed if the epoch
// is the one it knows. If it is not, etcd has lost its data, and the run
// registers again and restores what it holds.
//
// A backup brings its epoch with it. So a run that finds etcd's revision, or that
// of the epoch's key, lower than it has seen replaces the epoch, and a record
// that is older than the epoch is no other daemon's.
//
// # Repair
//
// The host's data directory, not etcd, is the truth about pools. [Join] is given
// their ranges, takes the extents that etcd lacks and returns those that no pool
// uses, so etcd's data can be deleted. It never overwrites another holder: that
// pool is a [Host.Conflict] until a later Join, and meanwhile this host grants
// none of its addresses. In the same way the device is the truth about a pod.
// After etcd's data is deleted, every host that has pools or a seat should join
// before any host makes a new pool, takes a new seat or grants from a device.
//
// A request that fails may still have been applied. So the Host's memory says
// what it should hold, and a background repair makes etcd agree.
package cluster
