// Command wordlist keeps a linked list of words in a failure-atomic file. It needs no daemon.
//
//	wordlist FILE               print the words, even while another wordlist changes them
//	wordlist FILE add WORD...   add all of them, or none; with no WORD, those of standard input
//	wordlist FILE rm WORD...    remove the first of each, or none if one is missing
package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"

	"example.com/rpcool/pm/fams"
)

type word struct {
	Text fams.String
	Next fams.Ptr[word]
}

type list struct{ First, Last fams.Ptr[word] }

func (l *list) add(h *fams.Heap, text string) error {
	p, err := fams.New[word](h)
	if err != nil {
		return err
	}
	if p.Get(h).Text, err = fams.NewString(h, text); err != nil {
		return err
	}
	if l.Last.IsNil() {
		l.First = p
	} else {
		l.Last.Get(h).Next = p
	}
	l.Last = p
	return nil
}

func (l *list) remove(h *fams.Heap, text string) error {
	var before fams.Ptr[word]
	for link := &l.First; !link.IsNil(); before, link = *link, &link.Get(h).Next {
		if p, w := *link, link.Get(h); w.Text.Get(h) == text {
			if *link = w.Next; p == l.Last {
				l.Last = before
			}
			return errors.Join(w.Text.Free(h), p.Free(h))
		}
	}
	return fmt.Errorf("%q is not in the list; nothing was removed", text)
}

func main() {
	if err := run(os.Args[1:], os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "wordlist:", err)
		os.Exit(1)
	}
}

// maxWordBytes bounds a word of standard input.
const maxWordBytes = 1 << 20

func run(args []string, in io.Reader, out io.Writer) error {
	switch {
	case len(args) == 1:
		return show(args[0], out)
	case len(args) > 2 && args[1] == "rm":
		return change(args[0], 0, (*list).remove, args[2:])
	case len(args) < 2 || args[1] != "add":
		return errors.New("use `wordlist FILE`, `wordlist FILE add [WORD...]` or `wordlist FILE rm WORD...`")
	}
	words := args[2:]
	if len(words) == 0 {
		s := bufio.NewScanner(in)
		s.Buffer(nil, maxWordBytes)
		for s.Split(bufio.ScanWords); s.Scan(); {
			words = append(words, s.Text())
		}
		if err := s.Err(); err != nil {
			return fmt.Errorf("reading words of up to %d bytes: %w", maxWordBytes, err)
		}
	}
	return change(args[0], 64<<10, (*list).add, words)
}

func change(path string, size int, apply func(*list, *fams.Heap, string) error, words []string) error {
	f, err := fams.Open(path, size)
	if err != nil {
		return err
	}
	l, err := fams.Root[list](f.Heap())
	for i := 0; i < len(words) && err == nil; i++ {
		err = apply(l, f.Heap(), words[i])
	}
	if err == nil {
		err = f.Sync() // until here, the file is as it was
	}
	return errors.Join(err, f.Close())
}

func show(path string, out io.Writer) (err error) {
	f, err := fams.Open(path, 0, fams.ReadOnly())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	h, lines := f.Heap(), bufio.NewWriter(out)
	l, err := fams.Root[list](h)
	if errors.Is(err, fams.ErrNotFound) { // its first writer never synced
		return nil
	} else if err != nil {
		return err
	}
	for w := l.First.Get(h); w != nil; w = w.Next.Get(h) {
		if _, err := fmt.Fprintln(lines, w.Text.Get(h)); err != nil {
			return err
		}
	}
	return lines.Flush()
}
