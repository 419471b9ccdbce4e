package dump

import (
	"bufio"
	"io"
)

// output keeps its first error, of writing or of the pool, and then drops all.
type output struct {
	buffer *bufio.Writer
	err    error
}

func newOutput(w io.Writer) *output { return &output{buffer: bufio.NewWriterSize(w, 64<<10)} }

func (o *output) fail(err error) {
	if o.err == nil {
		o.err = err
	}
}

func (o *output) put(text string) {
	if o.err == nil {
		_, o.err = o.buffer.WriteString(text)
	}
}

func (o *output) write(b []byte) {
	if o.err == nil {
		_, o.err = o.buffer.Write(b)
	}
}

// room returns an empty slice to append to, and then to write.
func (o *output) room() []byte { return o.buffer.AvailableBuffer() }

func (o *output) close() error {
	if o.err != nil {
		return o.err
	}
	return o.buffer.Flush()
}
