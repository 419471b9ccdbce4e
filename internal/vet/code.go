package vet

import "go/token"

// function is a Go function without its types. Exported fields travel in facts,
// which the go command keeps for one build of the checker only.
type function struct {
	Name     string // unique in the program
	Short    string // for messages
	Package  string
	Literal  bool    // a function literal, or the body of a range over a function
	Captures bool    // it has captured variables, so is followed from where it is made
	Params   int     // the first values; captured variables follow them
	Values   []value // operands and results are indexes into this
	Blocks   []block // in reverse postorder, so only a loop jumps back

	// Settled says that, as an entry, it left nothing to its callers: no finding
	// depends on them, and it neither returns shared data nor ends any of theirs.
	Settled bool
}

type block struct {
	Steps        []step
	Preds, Succs []int
}

// value is a register, or a constant if it has a Form.
type value struct {
	Kind kind
	Form form
	Name string // of a constant; of a parameter, the type that it points to
	Num  int64
}

// kind is all that is kept of a type.
type kind uint8

const (
	plain    kind = iota // holds no pointer
	pointer              // to anything but the last three below
	text                 // a string
	list                 // a slice
	compound             // holds pointers, or is a map, a function or an interface
	generic              // a type parameter
	failure              // an error
	txKind
	callKind
	bufferKind
)

func (k kind) points() bool    { return k == pointer || k == text || k == list }
func (k kind) allocates() bool { return k >= txKind }

type step struct {
	Op     op
	Result int
	Args   []int  // -1 for one left out
	Name   string // of a field, a method or a type; or what made some memory
	Num    int64  // a field's index, an operator, a length or a count of results
	Elem   kind   // of the first operand's elements
	Where  string // file:line
	Quiet  bool   // a comment silences its line

	pos token.Pos
}

type op uint8

const (
	opUnknown op = iota // uses its operands, and gives nothing that is followed
	opAlloc             // zeroed Go memory
	opBuild             // a string or a slice that Go made from its operands
	opSame
	opBox // into an interface
	opUnbox
	opField // an address
	opElem
	opPart // of a struct, an array or a tuple
	opIndex
	opLookup
	opNext
	opSlice
	opLoad
	opStore
	opPut // into a Go map
	opSend
	opNot
	opBinary
	opPhi
	opClosure
	opCall
	opGo
	opDefer
	opRunDefers
	opIf
	opJump
	opReturn
)
