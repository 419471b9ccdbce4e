// Package zoo has the types that are hardest to give to C.
package zoo

import (
	"sync/atomic"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/gen/testdata/zoo/other"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

type Node struct {
	Value int64
	Name  string
	Tags  []string
	Next  *Node
}

type Numbers struct {
	B    bool
	I    int
	I8   int8
	I16  int16
	R    rune
	U    uint
	U8   byte
	U16  uint16
	U32  uint32
	U64  uint64
	P    uintptr
	F32  float32
	F64  float64
	C64  complex64
	C128 complex128
	A    atomic.Int64
	M    Mask
	L    Level
}

type Names struct {
	class, class_, int, new, restrict, _Bool, __int128, int64_t, errno, linux, std, rpcool_string int8
	EOF, NULL, EINVAL, INT8_MAX, I, Names, st_mtime, zoo_Node, padding, 名前, Größe                 int8
	_, _                                                                                          int16
	Node                                                                                          Node
	Other                                                                                         other.Node
	Color
	Keyword template
}

type (
	template  struct{ this *template }
	Node_type struct{ X int8 }
	api       struct{ X int8 }
	Color     uint8
	Alias     = Node
	List      []List
	Loop      *Loop
	Ring      [2]*Ring
	Even      []Odd
	Odd       *Even
	Empty     struct{}
)

type (
	Mask  uint64
	Level int64
)

const (
	Red Color = iota + 1
	SIGINT
	All    Mask  = 1<<64 - 1
	Lowest Level = -1 << 63
	Debug  Level = -4
)

type Pair[A, B any] struct {
	First  A
	Second B
}

type Shapes struct {
	List    List
	Lists   []List
	Loop    Loop
	Ring    Ring
	Even    Even
	Kids    *[2]Shapes
	Grid    [2][3]int16
	Rows    [][3]Node
	Deep    **Alias
	Pair    Pair[string, Pair[*Node, []Color]]
	Unnamed struct{ X, Y int32 }
	Empties []Empty
	None    *[0]Shapes
	Clash   Node_type
	API     api
	Aligned struct {
		_ [0]int64
		X int8
	}
	Gap struct {
		A int8
		_ [0]int32
		B int8
	}
	Tail struct {
		X   int32
		End Empty
	}
}

type Key struct {
	Kind int8
	Name string
	IDs  [2]uint32
}

type Zoo struct {
	Lock    pm.Mutex
	Count   int64
	Head    *Node
	Born    heap.Time
	Nodes   heap.Vector[Node]
	ByName  heap.Map[string, int64]
	ByKey   heap.Map[Key, *Node]
	ByBytes heap.Map[[3]byte, int64]
	Set     heap.Map[int, struct{}]
	Sorted  heap.OrderedMap[string, int64]
	Floats  heap.OrderedMap[float64, *Node]
	Ranked  heap.OrderedMap[int, Node]
	Flags   heap.Map[uint64, [9]bool]
	Zoos    heap.Map[Color, Zoo]
	Owner   *Owner
	Numbers Numbers
	Names   Names
	Shapes  Shapes
}

type Owner struct {
	Shared pm.Shared[Node]
	Cache  pm.Volatile[map[string]int]
}

var (
	Sum     = rpcool.NewMethod[Node, int64]("Sum")
	Fail    = rpcool.NewMethod[string, Empty]("Fail")
	Wait    = rpcool.NewMethod[Empty, Empty]("Wait")
	Echo    = rpcool.NewRawMethod("echo \"??/ é")
	Absent  = rpcool.NewMethod[Names, [2]List]("Absent")
	Clash   = rpcool.NewMethod[Pair[int, int64], Loop]("Clash")
	Watch   = rpcool.NewStreamMethod[Node, Node]("Watch")
	unnamed = rpcool.NewMethod[Node, Node]("Node")
)

func Root(pool *pm.Pool) (*Zoo, error) { return pm.Root[Zoo](pool, "main") }

func Named(pool *pm.Pool, name string) (*Node, error) { return pm.Root[Node](pool, name) }

func Generic[T any](pool *pm.Pool) (*[]T, error) { return pm.Root[[]T](pool, "generic") }
