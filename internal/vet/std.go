package vet

import (
	"go/token"
	"regexp"
	"slices"
	"strings"
)

// The standard library is known by its names.
var (
	exits = regexp.MustCompile(`^(os\.Exit|runtime\.Goexit|log\.(Logger\.)?(Fatal|Panic)(f|ln)?|(testing\.common)?\.(Fatalf?|FailNow|Skipf?|SkipNow))$`)
	// starters run a function on another goroutine.
	starters = regexp.MustCompile(`^(sync\.WaitGroup\.Go|(time|context)\.AfterFunc|golang\.org/x/sync/errgroup\.Group\.(Try)?Go)$`)
	// These store through their first argument, or their second.
	changesFirst = regexp.MustCompile(`^(sort\.(Ints|Strings|Float64s|Slice|SliceStable|Sort|Stable)|` +
		`slices\.(Sort|SortFunc|SortStableFunc|Reverse|Delete|DeleteFunc|Compact|CompactFunc|Replace)|` +
		`sync/atomic\.(\w+\.)?(Add|And|Or|Store|Swap|CompareAndSwap)\w*|crypto/rand\.Read|encoding/binary\.Put(Uv|V)arint|encoding/hex\.(En|De)code)$`)
	changesSecond = regexp.MustCompile(`^(encoding/binary\.\w+\.PutUint\d+|io\.Read(Full|AtLeast)|` +
		`(os\.File|bytes\.Reader|bytes\.Buffer|strings\.Reader|bufio\.Reader)\.Read(At)?)$`)
	decodes = regexp.MustCompile(`^encoding/(json|xml|gob)\.(Unmarshal|Decoder\.Decode)$`)
	scans   = regexp.MustCompile(`^(fmt\.(S|Ss|Fs)can(f|ln)?|database/sql\.Rows?\.Scan)$`)
	// makers return Go memory, and cutters a part of their first argument.
	makers = regexp.MustCompile(`^(fmt\.Sprint\w*|strconv\.(Itoa|Format\w+|Quote\w*)|(strings|bytes|slices)\.(Clone|Concat|Join|Repeat|Collect|Sorted)|` +
		`(strings|bytes)\.(ToUpper|ToLower|Replace|ReplaceAll|Split\w*|Fields|Builder\.String|Buffer\.(String|Bytes))|os\.(Getenv|ReadFile|Hostname)|io\.ReadAll|` +
		`bufio\.(Scanner\.(Text|Bytes)|Reader\.Read(String|Bytes))|encoding/\w+\.(\w+\.)?(Marshal\w*|EncodeToString|DecodeString)|time\.\w+\.(Format|String)|` +
		`path(/filepath)?\.Join|flag\.Args?|net/(url\.Values\.Get|http\.(Header\.Get|Request\.(Form|Path)Value))|\.Error)$`)
	cutters = regexp.MustCompile(`^(strings|bytes)\.Trim\w*$`)
)

// stdClass is which of the above matches a name.
type stdClass struct{ exits, starts, changesFirst, changesSecond, decodes, scans, makes, cuts bool }

func (p *program) classify(name string) stdClass {
	class, ok := p.classes[name]
	if !ok {
		class = stdClass{
			exits.MatchString(name), starters.MatchString(name), changesFirst.MatchString(name), changesSecond.MatchString(name),
			decodes.MatchString(name), scans.MatchString(name), makers.MatchString(name), cutters.MatchString(name),
		}
		p.classes[name] = class
	}
	return class
}

// modelStd is model for built-in functions and the standard library.
func (m *machine) modelStd(at site, name string, c invocation) *term {
	st, args := c.st, c.args
	switch name {
	case "len":
		if at.kind(1) == compound {
			return m.unknown() // a map's or a channel's changes
		}
		return m.length(args[0])
	case "cap":
		if args[0] == m.zero {
			return m.zero
		}
		st.assume(m.computed("measured", args[0], nil), true)
		st.mark(at.step, 0)
		return m.computed(name, args[0], nil)
	case "append":
		return m.append(at, st, args[0], args[1])
	case "slices.Insert":
		return m.append(at, st, args[0], args[2])
	case "copy":
		m.store(at, st, m.anyElem(args[0]), m.load(m.anyElem(args[1]), st.mem), at.step.Elem, "copy to")
		return m.unknown()
	case "clear":
		m.store(at, st, m.anyElem(args[0]), m.zero, plain, "clear of")
		return m.zero
	case "delete", "min", "max", "print", "println", "close":
		return m.unknown()
	case "ssa:wrapnilchk":
		return args[0]
	case "errors.New", "fmt.Errorf":
		return m.someError()
	case "slices.All", "slices.Backward", "maps.All":
		return rooted(&term{form: iterator, a: args[0]})
	case "slices.Values", "maps.Values":
		return rooted(&term{form: iterator, a: args[0], name: "values"})
	case "slices.Clip":
		return m.slice(args[0], nil, m.length(args[0]), m.length(args[0]))
	case "slices.Clone":
		s := m.fresh(object, origin{home: goHeap, what: "the result of " + name})
		m.store(at, st, m.anyElem(s), m.load(m.anyElem(args[0]), st.mem), at.step.Elem, "")
		return s
	}
	short := name[strings.LastIndex(name, "/")+1:]
	switch class := m.classify(name); {
	case class.starts:
		fn := args[len(args)-1]
		m.checkStays(at, st, toGoroutine, fn)
		m.runApart(at, invocation{st: st, callee: fn}, anywhere)
		return m.unknown()
	case class.changesFirst, class.changesSecond:
		target := args[0].unboxed()
		if class.changesSecond {
			target = args[1]
		}
		if strings.HasPrefix(name, "sync/atomic.") {
			m.checkLogged(at, st, target, short+" of")
			return m.unknown()
		}
		m.checkLogged(at, st, m.anyElem(target), short+" of")
		if strings.HasPrefix(name, "slices.") {
			return m.slice(target, nil, m.unknown(), nil)
		}
		return m.unknown()
	case class.decodes:
		target := args[1].unboxed()
		m.checkLogged(at, st, target, short+" into")
		st.mem = &write{at: target, value: m.fresh(unknown, origin{home: goHeap, what: "a part of what " + short + " made"}), kind: compound, prev: st.mem}
		return m.unknown()
	case class.scans:
		targets := args[len(args)-1]
		for i, n := int64(0), m.length(targets); n.form == number && i < min(n.num, maxAppended); i++ {
			m.checkLogged(at, st, m.load(m.elem(targets, m.number(i)), st.mem).unboxed(), short+" into")
		}
		return m.unknown()
	case class.makes:
		return m.fresh(unknown, origin{home: goHeap, what: "the result of " + strings.TrimPrefix(short, ".")})
	case class.cuts:
		return m.slice(args[0], m.unknown(), nil, nil)
	}
	return nil
}

// maxAppended is how many of one append's elements are followed.
const maxAppended = 8

// append takes a shared slice to have room if it was cut short, or its capacity
// was looked at. Otherwise the result may be in Go memory.
func (m *machine) append(at site, st *state, s, more *term) *term {
	if more == m.zero {
		return s
	}
	added := m.length(more)
	length := m.binary(token.ADD, m.length(s), added)
	if s.length != nil && s.length.form == number && added.form == number && !st.looped {
		length = m.number(s.length.num + added.num)
	}
	measured, _ := st.truth(m.computed("measured", s, nil))
	full := s.capacity != nil && (s.capacity == s.length || s.capacity.form == number && length.form == number && length.num > s.capacity.num)
	room := !full && (measured || s.form == window && s.name == shortened)

	var result *term
	switch home := s.root.home; {
	case home == goHeap && s.root.form == object, home.shared() && room:
		result = m.window(s, m.zero)
		result.name, result.capacity = shortened, s.capacity
	case home == anywhere && s != m.zero:
		result = m.fresh(object, origin{})
	default:
		result = m.fresh(object, origin{home: goHeap, what: "the result of an append that may grow"})
	}
	if result.length = length; s.root.home == inPool && !full {
		m.checkAppend(at, st, s)
	}
	values := []*term{m.load(m.anyElem(more), st.mem)}
	if added.form == number && added.num <= maxAppended {
		values = nil
		for i := range added.num {
			values = append(values, m.load(m.elem(more, m.number(i)), st.mem))
		}
	}
	if result.root != s.root && s != m.zero {
		values = slices.Insert(values, 0, m.load(m.anyElem(s), st.mem))
	}
	for _, v := range values {
		slot := m.anyElem(result)
		m.checkValue(at, st, slot, slot.root.home, v, at.step.Elem)
		st.mem = &write{at: slot, value: v, kind: at.step.Elem, site: at, prev: st.mem}
	}
	return result
}
