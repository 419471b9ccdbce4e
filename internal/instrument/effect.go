package instrument

import (
	"go/ast"
	"go/types"
	"regexp"
	"slices"
	"strings"

	"example.com/rpcool/internal/source"
)

// effect is what a function may write of what it is given.
type effect struct {
	none     bool // nothing, or it marks for itself
	only     int  // if not 0, just the argument of this number, from 1
	bytes    int  // if not 0, no more of a slice than this
	appends  bool // of a slice, just what its first result adds to it
	receiver bool // nothing but its receiver
}

// promise is the effect of the functions whose fullName matches a pattern.
type promise struct {
	names  string
	effect effect
}

// promises are those of the standard library. The first match counts.
var promises = []promise{
	{`encoding/binary\.(\w+\.)?PutUint16`, effect{only: 1, bytes: 2}},
	{`encoding/binary\.(\w+\.)?PutUint32|unicode/utf8\.EncodeRune`, effect{only: 1, bytes: 4}},
	{`encoding/binary\.(\w+\.)?PutUint64`, effect{only: 1, bytes: 8}},
	{`encoding/binary\.Put(Uv|V)arint`, effect{only: 1, bytes: 10}},
	{`(encoding/\w+|fmt|log/slog|strconv|time|unicode/utf\d+)\.(\w+\.)?Append\w*|hash\.Hash\.Sum`, effect{only: 1, appends: true}},
	{`encoding/(hex|base32|base64)\.(\w+\.)?(En|De)code|crypto/cipher\.Stream\.XORKeyStream|crypto/subtle\.XORBytes|hash/maphash\.WriteComparable|slices\.(Insert|Replace)`, effect{only: 1}},
	{`encoding/(json|xml)\.Unmarshal|errors\.As`, effect{only: 2}},
	{`log/slog\.Level(Var)?\.(Set|Unmarshal\w*)`, effect{receiver: true}},
	{`encoding/binary\.Decode`, effect{only: 3}},
	{`(bytes|strings)\.\w+|bytes\.Buffer\.Write|unicode/utf\d+\.\w+|hash/\w+\.\w+|crypto/(md5|sha\d+)\.Sum\w*|crypto/subtle\.ConstantTimeCompare|crypto/hmac\.\w+` +
		`|encoding/binary\.((\w+\.)?Uint\d+|Uvarint|Varint|Size|Write)|encoding/\w+\.(\w+\.)?(Marshal\w*|EncodeToString|Valid|Dump|Encoder\.Encode)` +
		`|fmt\.(Print|Sprint|Fprint|Error)\w*|(log|log/slog|testing|errors|context)\..+|builtin\.error\.Error|fmt\.Stringer\.String|os\.WriteFile` +
		`|(syscall|golang\.org/x/sys/unix)\.(Write|Pwrite|Msync|Madvise|Mlock)|regexp\.(Regexp\.)?(Match|Find)\w*|reflect\.(DeepEqual|TypeOf|ValueOf|Type\.\w+)|runtime\.KeepAlive` +
		`|slices\.(All|Backward|BinarySearch\w*|Chunk|Clip|Clone|Compare\w*|Concat|Contains\w*|Equal\w*|Index\w*|IsSorted\w*|Max\w*|Min\w*|Repeat|Values)` +
		`|sort\.(Search\w*|\w*(Is|Are)Sorted|\w+\.(Len|Less|Search))|sync/atomic\.(\w+\.)?Load\w*`, effect{none: true}},
}

func (p promise) covers(name string) bool {
	return regexp.MustCompile("^(" + p.names + ")$").MatchString(name)
}

// fullName is the same for a function in its package's source and in its export data.
func fullName(f *types.Func) string {
	name := "builtin."
	if f.Pkg() != nil {
		name = f.Pkg().Path() + "."
	}
	if recv := f.Signature().Recv(); recv != nil {
		t := recv.Type()
		if isPointer(t) {
			t = source.Target(t)
		}
		if t, ok := types.Unalias(t).(*types.Named); ok {
			name += t.Obj().Name()
		}
		name += "."
	}
	return name + f.Name()
}

// effectOf returns what a call of fun may write without marking it.
func (r *rewriter) effectOf(fun ast.Expr) effect {
	switch callee := r.named(fun).(type) {
	case *types.Builtin:
		return effect{none: !slices.Contains([]string{"append", "clear", "copy"}, callee.Name()), only: 1, appends: callee.Name() == "append"}
	case *types.Func:
		name := fullName(callee.Origin())
		if r.marksItself[name] || callee.Pkg() != nil && callee.Pkg().Path() == famsPath {
			return effect{none: true}
		}
		// Only its own package can implement an unexported method.
		if recv := callee.Signature().Recv(); recv != nil && types.IsInterface(recv.Type()) && !callee.Exported() {
			return effect{none: true}
		}
		e, ok := r.effects[name]
		if !ok {
			e = effect{receiver: isWrite(callee)}
			if i := slices.IndexFunc(promises, func(p promise) bool { return p.covers(name) }); i >= 0 {
				e = promises[i].effect
			}
			if !strings.Contains(name, "..") { // interfaces without names share this one
				r.effects[name] = e
			}
		}
		return e
	case *types.Var:
		origins, known := r.origins[callee]
		return effect{none: known && !slices.ContainsFunc(origins, func(e ast.Expr) bool { return !isFuncLit(e) })}
	}
	return effect{none: isFuncLit(fun)}
}

func isFuncLit(e ast.Expr) bool {
	_, ok := ast.Unparen(e).(*ast.FuncLit)
	return ok
}

// isWrite reports whether f is the method of io.Writer or io.WriterAt, which must not change its slice.
func isWrite(f *types.Func) bool {
	sig := f.Signature()
	return sig.Recv() != nil && (f.Name() == "Write" && sig.Params().Len() == 1 || f.Name() == "WriteAt" && sig.Params().Len() == 2) &&
		types.Identical(sig.Params().At(0).Type(), types.NewSlice(types.Typ[types.Byte])) &&
		sig.Results().Len() == 2 && sig.Results().At(0).Type() == types.Typ[types.Int]
}
