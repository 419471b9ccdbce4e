package cluster

import (
	"fmt"
	"strconv"
	"strings"
)

// keyVersion changes with the meaning of any key or value. Hosts of two versions would not
// see each other's addresses, so a later one must first write this one's retired key.
const keyVersion = "/v1/"

// keyspace is what all of a cluster's keys start with. The package comment lists them.
type keyspace string

func (k keyspace) epoch() string           { return string(k) + "epoch" }
func (k keyspace) retired() string         { return string(k) + "retired" }
func (k keyspace) host(id string) string   { return string(k) + "hosts/" + id }
func (k keyspace) live(id string) string   { return string(k) + "live/" + id }
func (k keyspace) gone(id string) string   { return string(k) + "gone/" + id }
func (k keyspace) lock(id string) string   { return string(k) + "locks/" + id }
func (k keyspace) name(name string) string { return string(k) + "names/" + name }
func (k keyspace) extents() string         { return string(k) + "extents/" }
func (k keyspace) pods() string            { return string(k) + "pods/" }
func (k keyspace) pod(name string) podKeys { return podKeys(k.pods() + name + "/") }

// podKeys is what all of a pod's keys start with.
type podKeys string

func (k podKeys) id() string        { return string(k) + "id" }
func (k podKeys) layout() string    { return string(k) + "layout" }
func (k podKeys) extents() string   { return string(k) + "extents/" }
func (k podKeys) seats() string     { return string(k) + "seats/" }
func (k podKeys) seat(n int) string { return fmt.Sprintf("%s%02d", k.seats(), n) }

// The values of a host's gone key.
const (
	goneLeft    = "left"
	goneEvicted = "evicted"
)

// These stand for the run in an owner that lasts across runs. No run has one as
// its id, because ids have no lower-case letters.
const (
	poolsRun  = "pools"  // a host's pools
	deviceRun = "device" // a host, on a pod's device
	seatRun   = "seat"   // a host, in a pod's seat
	podRun    = "pod"    // a pod, whose name stands for the host
)

// owner is the value of every key that someone holds.
type owner struct{ run, host string }

func (o owner) String() string { return o.run + " " + o.host }

// parseOwner never fails: a malformed value is an owner that no run equals.
func parseOwner(value []byte) owner {
	run, host, _ := strings.Cut(string(value), " ")
	return owner{run, host}
}

// holds reports whether a key with value o is an extent or a seat of o's host.
func (k keyspace) holds(key string, o owner) bool {
	if strings.HasPrefix(key, k.pods()) {
		return o.run == deviceRun || o.run == seatRun
	}
	return strings.HasPrefix(key, k.extents()) && o.run != podRun
}

// parseSeat returns no pod for a key that is not a seat's.
func (k keyspace) parseSeat(key string) (pod string, seat int) {
	pod, _, _ = strings.Cut(strings.TrimPrefix(key, k.pods()), "/")
	for seat := range podSeats {
		if k.pod(pod).seat(seat) == key {
			return pod, seat
		}
	}
	return "", 0
}

func (e extent) key(prefix string) string { return fmt.Sprintf("%s%04d", prefix, int(e)) }

func parseExtentKey(key, prefix string, count extent) (extent, bool) {
	n, err := strconv.Atoi(strings.TrimPrefix(key, prefix))
	e := extent(n)
	return e, err == nil && e >= 0 && e < count && e.key(prefix) == key
}
