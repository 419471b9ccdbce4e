// Package paging moves the pages of a region between the two hosts of a connection.
//
//	region  the part of a heap that is paged; each end has a file of its own for it
//	pager   a daemon's service to one end: it takes that end's faults, and talks to the other pager
//	own     one end owns a page at a time, and only it may write
//	tangle  a word of the region that may point into the rest of the heap
//
// For each pager, a page is in one of three states:
//
//	away --touch, and the other gives it--> clean --write--> dirty
//	away <--------the other wants it------- clean <-Settle-- dirty
//
// The client begins with every page. It keeps a readable copy of those that are away,
// and the server's Settle brings that up to date. So the client loses nothing that a
// finished call wrote, whatever fails, and only its writes fault.
//
// A thread in a fault can hold up its process's collector, so that process can neither
// serve the fault nor, in Go, see that nobody will. A Region has a thread outside the
// runtime for that.
//
// The messages between pagers have the version of their wire, and a pager's notices that of the control protocol.
package paging
