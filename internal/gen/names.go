package gen

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// reserved has the keywords of C23 and C++23, what the headers themselves use, and the
// macros that programs meet most. Any other macro is hidden while a header is read.
var reserved = func() scope {
	words := scope{}
	for word := range strings.FieldsSeq(`alignas alignof and and_eq asm auto bitand bitor bool break case catch char class
		co_await co_return co_yield compl concept const const_cast consteval constexpr constinit continue decltype default delete do
		double dynamic_cast else enum explicit export extern false float for friend goto if inline int long mutable namespace new
		noexcept not not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires restrict return
		short signed sizeof static static_assert static_cast struct switch template this thread_local throw true try typedef typeid
		typename typeof typeof_unqual union unsigned using virtual void volatile while xor xor_eq
		std offsetof assert defined errno stdin stdout stderr linux unix complex imaginary noreturn NULL EOF`) {
		words[word] = true
	}
	return words
}()

// systemHeaders has the names of the C library's headers that a Go package is likely to share.
var systemHeaders = strings.Fields(`alloca ctype endian error features fenv glob inttypes limits link locale malloc math memory
	paths poll pthread regex sched search semaphore signal stdint stdio stdlib string strings syscall threads time unistd values wait wchar`)

var (
	punctuation = regexp.MustCompile(`[^0-9A-Za-z]+`)
	taken       = regexp.MustCompile(`^(rpcool|RPCOOL)(_|$)`) // by the library
)

// identifier returns the nearest name that C and C++ leave to a program.
func identifier(name string) string {
	var b strings.Builder
	for _, r := range name {
		if r > 0x7f {
			fmt.Fprintf(&b, "u%04x", r)
		} else {
			b.WriteRune(r)
		}
	}
	name = strings.Trim(punctuation.ReplaceAllString(b.String(), "_"), "_")
	if name == "" || name[0] <= '9' || taken.MatchString(name) {
		name = "x" + name
	}
	if reserved[name] || strings.HasSuffix(name, "_t") {
		name += "_"
	}
	return name
}

// scope has the names that are in use.
type scope map[string]bool

// take returns an identifier like name that is free, with each of the suffixes too.
func (s scope) take(name string, suffixes ...string) string {
	base := identifier(name)
	name, suffixes = base, append(suffixes, "")
	for n := 2; slices.ContainsFunc(suffixes, func(suffix string) bool { return s[join(name, suffix)] }); n++ {
		name = join(base, fmt.Sprint(n))
	}
	for _, suffix := range suffixes {
		s[join(name, suffix)] = true
	}
	return name
}

// join never makes two underscores, which C++ reserves.
func join(first, second string) string {
	if second == "" {
		return first
	}
	return strings.TrimSuffix(first, "_") + "_" + second
}

// literal quotes any bytes for C. Octal escapes end by themselves, and no trigraph can form.
func literal(s string) string {
	b := []byte{'"'}
	for _, c := range []byte(s) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' || c == '?' {
			b = fmt.Appendf(b, `\%03o`, c)
		} else {
			b = append(b, c)
		}
	}
	return string(append(b, '"'))
}
