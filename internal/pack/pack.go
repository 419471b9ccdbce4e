// Package pack decodes msgpack that may be hostile.
package pack

import (
	"bytes"
	"fmt"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

const maxNesting = 16

// Unmarshal decodes b into *v. Skipping over b first proves that every declared
// length is backed by bytes, so decoding allocates in proportion to b.
func Unmarshal[T any](b []byte, v *T) error { return UnmarshalDense(b, v, 1) }

// UnmarshalDense is Unmarshal for a value that takes at least so many bytes for each
// element of its arrays. An empty map, of one byte, would decode to a whole struct.
func UnmarshalDense[T any](b []byte, v *T, elementBytes int) error {
	elements := 0
	if err := skip(msgpack.NewDecoder(bytes.NewReader(b)), maxNesting, &elements); err != nil {
		return err
	}
	if elements*elementBytes > len(b) {
		return fmt.Errorf("%d bytes cannot hold %d elements", len(b), elements)
	}
	return msgpack.Unmarshal(b, v)
}

// skip is the decoder's Skip with a bound on its recursion.
func skip(d *msgpack.Decoder, depth int, elements *int) error {
	c, err := d.PeekCode()
	var n int
	switch {
	case err != nil:
	case depth == 0:
		err = fmt.Errorf("values are nested more than %d deep", maxNesting)
	case msgpcode.IsFixedArray(c) || c == msgpcode.Array16 || c == msgpcode.Array32:
		n, err = d.DecodeArrayLen()
		*elements += n
	case msgpcode.IsFixedMap(c) || c == msgpcode.Map16 || c == msgpcode.Map32:
		n, err = d.DecodeMapLen()
		n *= 2
	default:
		err = d.Skip()
	}
	for ; n > 0 && err == nil; n-- {
		err = skip(d, depth-1, elements)
	}
	return err
}
