package store

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Parse reads one JSON value, or JSON Lines as an array of their values. With
// lines set, a single value is such an array too, unless it is an array itself.
func Parse(data []byte, lines bool) (*Value, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	all := new(Array())
	for dec := json.NewDecoder(strings.NewReader(text)); ; {
		last := int(dec.InputOffset())
		start := len(text) - len(strings.TrimLeft(text[last:], space))
		if start == len(text) {
			break
		}
		if last > 0 && !strings.ContainsAny(text[last:start], "\r\n") {
			return nil, errorAt(text[:start], "more text after a value; JSON Lines has one value a line")
		}
		if err := dec.Decode(new(json.RawMessage)); err != nil {
			return nil, locate(text, start, err)
		}
		b := builder{text[start:dec.InputOffset()]}
		all.Items = append(all.Items, b.value())
	}
	switch {
	case len(all.Items) == 0:
		return nil, errorAt(text, "there is no JSON value")
	case len(all.Items) == 1 && (!lines || all.Items[0].Container != nil && !all.Items[0].IsObject):
		return &all.Items[0], nil
	}
	return all, nil
}

const space = " \t\r\n"

// locate places an error in the value that begins at start. A decoder's offsets
// drift over a stream, so the value is scanned again on its own.
func locate(text string, start int, err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errorAt(strings.TrimRight(text, space), "the input ends inside a value")
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text[start:]), new(json.RawMessage))); ok {
		start += max(int(syntax.Offset)-1, 0)
	}
	return errorAt(text[:start], err.Error())
}

// errorAt reports a problem at the character that follows before.
func errorAt(before, problem string) error {
	before = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(before)
	line := before[strings.LastIndexByte(before, '\n')+1:]
	return fmt.Errorf("line %d, column %d: %s", strings.Count(before, "\n")+1, utf8.RuneCountInString(line)+1, problem)
}

// decodeText reads UTF-8 or UTF-16, with or without a byte-order mark. It
// refuses bad bytes where a text decoder would replace them.
func decodeText(data []byte) (string, error) {
	var text string
	var err error
	switch {
	case bytes.HasPrefix(data, []byte{0, 0}) || len(data) >= 4 && data[2] == 0 && data[3] == 0:
		err = errorAt("", "the input is UTF-32 or binary; save it as UTF-8")
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}) || len(data) >= 2 && data[0] == 0:
		text, err = decodeUTF16(data, binary.BigEndian)
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}) || len(data) >= 2 && data[1] == 0:
		text, err = decodeUTF16(data, binary.LittleEndian)
	default:
		text = strings.TrimPrefix(string(data), "\ufeff")
		for i, r := range text {
			if r == utf8.RuneError && !strings.HasPrefix(text[i:], "\ufffd") {
				return "", errorAt(text[:i], fmt.Sprintf("the byte %#x is not UTF-8; save the file as UTF-8", text[i]))
			}
		}
	}
	return text, err
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	var text strings.Builder
	if order.Uint16(data) == 0xfeff {
		data = data[2:]
	}
	for ; len(data) > 0; data = data[2:] {
		if len(data) == 1 {
			return "", errorAt(text.String(), "the input ends inside a UTF-16 character")
		}
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if len(data) >= 4 {
				data = data[2:]
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(data))); r == utf8.RuneError {
				return "", errorAt(text.String(), "half of a UTF-16 surrogate pair")
			}
		}
		text.WriteRune(r)
	}
	return text.String(), nil
}

// builder makes the tree of text that is known to be valid JSON.
type builder struct{ rest string }

func (b *builder) peek() byte {
	b.rest = strings.TrimLeft(b.rest, space+",:")
	return b.rest[0]
}

func (b *builder) take(n int) (token string) {
	token, b.rest = b.rest[:n], b.rest[n:]
	return token
}

func (b *builder) value() (v Value) {
	switch b.peek() {
	case '[', '{':
		v.Container = &Container{IsObject: b.peek() == '{'}
	case '"':
		n := 1
		for ; b.rest[n] != '"'; n++ {
			if b.rest[n] == '\\' {
				n++
			}
		}
		return Value{Text: b.take(n + 1)}
	default:
		n := strings.IndexAny(b.rest, space+",]}")
		if n < 0 {
			n = len(b.rest)
		}
		return Value{Text: b.take(n)}
	}
	for b.take(1); b.peek() != ']' && b.peek() != '}'; {
		if v.IsObject {
			v.Names = append(v.Names, b.value().Text)
		}
		v.Items = append(v.Items, b.value())
	}
	b.take(1)
	return v
}
