package repair

import (
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

// checkLength fails if the data file ends within a puddle. A log that wrote past
// that end would fill the gap with zeros, which would pass for users' bytes.
// The two segments from first end at ends.
func (p *Pool) checkLength(first uint64, ends [2]int64) error {
	length, err := p.Data.Size()
	if err != nil {
		return err
	}
	directory, err := puddle.ReadDirectory(p.Data, p.Size)
	if err != nil {
		return err
	}
	var reserved map[uint64]bool
	for chunk, w := range directory {
		off := int64(chunk) * puddle.ChunkBytes
		if w.Kind() < puddle.Block || !media.Word(w).Sound() || off+int64(w.Count())*puddle.ChunkBytes <= length {
			continue
		}
		var h puddle.Header
		if err := p.Data.Read(h.Bytes(), off); err != nil {
			return err
		}
		if off+int64(puddle.HeaderBytes) <= length && (*h.Summed() != h || h.Size <= uint64(length-off)) {
			continue // a sole object need not fill its last chunk, and Verify finds a bad header
		}
		if reserved == nil {
			if reserved, err = p.reserved(first, ends); err != nil {
				return err
			}
		}
		// A fold that was cut short may have kept a new puddle's word, and lost the file's growth.
		if !reserved[uint64(off)] {
			return errs.Damaged.Errorf("%s, byte %d: the file is cut short, within the puddle at byte %d", p.Data.Name(), length, off)
		}
	}
	return nil
}

// reserved returns the offsets of the puddles that the segments make.
func (p *Pool) reserved(first uint64, ends [2]int64) (map[uint64]bool, error) {
	offsets := map[uint64]bool{}
	for i, end := range ends {
		r, err := p.reader(first+uint64(i), 0)
		for e := (plog.Entry{Kind: plog.Redo}); err == nil && e.Kind != 0 && r.At < end; {
			if e, err = r.Next(); e.Kind == plog.Reserve {
				offsets[e.Offset] = true
			}
		}
		if err != nil {
			return nil, err
		}
	}
	return offsets, nil
}
