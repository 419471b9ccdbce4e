package soak_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/proctest"
)

// host is a daemon and the programs that use it. Hosts a and b are the pod.
type host int

const (
	hostA host = iota // its daemon is steady
	hostB             // its steady programs outlive many daemons
	hostC             // it has nothing steady, so its pools can be left to their files
	hostCount
)

func (h host) String() string { return string(rune('a' + h)) }
func (h host) inPod() bool    { return h != hostC }

// Each host has a disk pool and a flush pool. The pod has the third.
const (
	diskPool  = "disk"
	flushPool = "flush"
	podPool   = "pod"
)

func (h host) pools() []string {
	if h.inPod() {
		return []string{diskPool, flushPool, podPool}
	}
	return []string{diskPool, flushPool}
}

type actor struct {
	name, role string
	host       host
	steady     bool
	confined   bool   // of a client
	pool       string // that a server serves
}

// cast begins with the daemons, in the order of their hosts.
var cast = [...]actor{
	{name: "daemon-a", role: "daemon", host: hostA, steady: true},
	{name: "daemon-b", role: "daemon", host: hostB},
	{name: "daemon-c", role: "daemon", host: hostC},
	{name: "steady-server-a", role: "server", host: hostA, steady: true, pool: diskPool},
	{name: "server-a", role: "server", host: hostA, pool: flushPool},
	{name: "steady-server-b", role: "server", host: hostB, steady: true, pool: podPool},
	{name: "server-b", role: "server", host: hostB, pool: diskPool},
	{name: "server-c", role: "server", host: hostC, pool: diskPool},
	{name: "steady-client-a", role: "client", host: hostA, steady: true},
	{name: "client-a", role: "client", host: hostA},
	{name: "confined-client-a", role: "client", host: hostA, confined: true},
	{name: "steady-client-b", role: "client", host: hostB, steady: true},
	{name: "client-b", role: "client", host: hostB},
	{name: "client-c", role: "client", host: hostC},
}

// setting is what the test tells every child.
type setting struct {
	Dir                 string
	Seed                uint64
	Listen              [hostCount]string
	Certificate, Key    []byte
	Paging, Confinement bool // whether this machine allows them
}

func (s *setting) path(parts ...string) string {
	return filepath.Join(s.Dir, filepath.Join(parts...))
}

func (s *setting) socket(h host) string { return s.path(h.String() + ".sock") }

const (
	maxJobs = 64
	// A client has a book in each pool for each server, and the daemons' numbers are for its own transactions.
	booksPerClient = 8
	bookCount      = len(cast) * booksPerClient
)

// board outlasts the processes that write it. Each word has one writer.
type board struct {
	Actors [len(cast)]struct {
		Lives        atomic.Uint64 // the test's; the rest are the actor's
		Transactions atomic.Int64  // that are open
		Done         [maxJobs]atomic.Uint64
		Errors       [errs.Freed + 1]atomic.Uint64 // that were allowed
		Synced       atomic.Uint64                 // the last acknowledged Sync of its file
		Collected    atomic.Int64                  // objects
	}
	Acked [2*hostCount + 1]acks
}

// acks has the last commit that was acknowledged in each book of a pool.
type acks [bookCount]atomic.Uint64

func (b *board) acks(h host, pool string) *acks {
	switch pool {
	case diskPool:
		return &b.Acked[2*h]
	case flushPool:
		return &b.Acked[2*h+1]
	}
	return &b.Acked[2*hostCount]
}

func mapBoard(s *setting) *board {
	const size = unsafe.Sizeof(board{})
	f := proctest.Must(os.OpenFile(s.path("board"), os.O_RDWR|os.O_CREATE, 0o600))
	defer func() { _ = f.Close() }() // the mapping stays
	if err := f.Truncate(int64(size)); err != nil {
		panic(err)
	}
	return (*board)(unsafe.Pointer(&proctest.Must(unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))[0]))
}

// part is an actor as its own process knows it.
type part struct {
	actor
	*setting
	id    int
	board *board
}

func newPart(args []string) *part {
	p := &part{setting: new(setting), id: proctest.Must(strconv.Atoi(args[0]))}
	if err := json.Unmarshal([]byte(args[1]), p.setting); err != nil {
		panic(err)
	}
	p.actor, p.board = cast[p.id], mapBoard(p.setting)
	return p
}
