// Package errs holds the errors that keep their identity between processes.
// The public packages export them under their own names.
package errs

import (
	"errors"
	"fmt"
)

// Kind is an error that travels as a number. The numbers are part of the
// control and queue protocols: append, never reorder.
type Kind uint8

// The kinds. None stands for an error that has only its message.
const (
	None Kind = iota
	NoDaemon
	Version
	Protocol
	BadName
	NameTaken
	UnknownChannel
	Denied
	Limit
	Window
	Closed
	PeerGone
	ShuttingDown
	Busy
	UnknownMethod
	TypeMismatch
	Unshareable
	BadPointer
	Full
	Panic
	Unsupported
	NotFound
	Damaged
	Storage
	Unsealed
	NoCluster
	Quota
	Unlogged
	Freed
	kindCount
)

var texts = [kindCount]string{
	None:           "error",
	NoDaemon:       "no daemon",
	Version:        "protocol versions differ",
	Protocol:       "protocol violation",
	BadName:        "bad name",
	NameTaken:      "name taken",
	UnknownChannel: "unknown channel",
	Denied:         "permission denied",
	Limit:          "limit exceeded",
	Window:         "address window unavailable",
	Closed:         "closed",
	PeerGone:       "peer gone",
	ShuttingDown:   "server shutting down",
	Busy:           "busy",
	UnknownMethod:  "unknown method",
	TypeMismatch:   "types differ",
	Unshareable:    "type cannot be shared",
	BadPointer:     "bad pointer",
	Full:           "out of room",
	Panic:          "handler panicked",
	Unsupported:    "not supported",
	NotFound:       "not found",
	Damaged:        "damaged",
	Storage:        "storage failed",
	Unsealed:       "not sealed",
	NoCluster:      "cluster unreachable",
	Quota:          "quota exceeded",
	Unlogged:       "unlogged store",
	Freed:          "use after free",
}

func (k Kind) Error() string {
	if k >= kindCount {
		return fmt.Sprintf("error of kind %d", uint8(k))
	}
	return texts[k]
}

// Errorf returns an error of kind k, with the details after the kind's text.
func (k Kind) Errorf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", k, fmt.Errorf(format, args...))
}

// Received rebuilds an error that another process sent as a kind and a text.
func (k Kind) Received(text string) error { return received{k, text} }

type received struct {
	kind Kind
	text string
}

func (e received) Error() string { return e.text }
func (e received) Unwrap() error { return e.kind }

// KindOf returns the first kind in err's chain, or None.
func KindOf(err error) Kind {
	k, _ := errors.AsType[Kind](err)
	return k
}
