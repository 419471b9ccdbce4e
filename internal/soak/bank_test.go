package soak_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
)

// bank is the root of every pool. Its balances add up to Received.
type bank struct {
	Accounts [16]account
	Received int64 // from the host's other pool, which has the opposite
	Books    [bookCount]book
	Bulk     [4][]uint64 // so that the pools outgrow the fast tier
}

type account struct {
	Mu      pm.Mutex
	Balance int64
}

// book numbers one job's commits, from 1, and keeps the last few.
type book struct {
	Mu    pm.Mutex
	Count uint64
	Last  [4]*entry // by number, modulo their count
}

// entry never changes.
type entry struct {
	Book   int
	Number uint64
	Words  []uint64
}

type litter struct{ Next *litter }

const bulkWords = 36 << 10

// fill writes words that only stamp can give.
func fill(words []uint64, stamp uint64) {
	for i := range words {
		words[i] = stamp + uint64(i)*0x9e3779b97f4a7c15
	}
}

func filled(words []uint64, stamp uint64) error {
	for i, w := range words {
		if want := stamp + uint64(i)*0x9e3779b97f4a7c15; w != want {
			return fmt.Errorf("word %d of %d is %#x, not %#x", i, len(words), w, want)
		}
	}
	return nil
}

func entryWords(number uint64) int { return 1 + int(number*37%300) }

func (e *entry) verify(book int, number uint64) error {
	if e == nil || e.Book != book || e.Number != number || len(e.Words) != entryWords(number) {
		return fmt.Errorf("entry %d of book %d is %+v", number, book, e)
	}
	if err := filled(e.Words, number<<8+uint64(book)); err != nil {
		return fmt.Errorf("entry %d of book %d: %w", number, book, err)
	}
	return nil
}

// record moves money between two accounts, and returns the commit's number in a book.
func (b *bank) record(tx *pm.Tx, book int, choice uint64) (uint64, error) {
	bk, from, to := &b.Books[book], &b.Accounts[choice%16], &b.Accounts[choice/16%16]
	if err := tx.Lock(&bk.Mu, &from.Mu, &to.Mu); err != nil {
		return 0, err
	}
	amount := int64(choice>>8%1000 + 1)
	pm.Set(tx, &from.Balance, from.Balance-amount)
	pm.Edit(tx, bk).Count++
	e := &entry{book, bk.Count, make([]uint64, entryWords(bk.Count))}
	fill(e.Words, bk.Count<<8+uint64(book))
	e, err := heap.Clone(tx, e)
	if err != nil {
		return 0, err
	}
	last := &bk.Last[bk.Count%4]
	if *last != nil {
		err = heap.FreeAll(tx, *last)
	}
	if *last = e; choice>>32%8 == 0 {
		time.Sleep(2 * time.Millisecond) // for a fault to find the money in neither account
	}
	pm.Edit(tx, to).Balance += amount
	return bk.Count, err
}

func (b *bank) receive(tx *pm.Tx, amount int64) {
	pm.Set(tx, &b.Received, b.Received+amount)
	pm.Edit(tx, &b.Accounts[0]).Balance += amount
}

func (b *bank) replaceBulk(tx *pm.Tx, r *rand.Rand) error {
	words, err := heap.Slice[uint64](tx, bulkWords)
	if err != nil {
		return err
	}
	fill(words, r.Uint64())
	place := &b.Bulk[r.IntN(len(b.Bulk))]
	if *place != nil {
		err = heap.Free(tx, &(*place)[0])
	}
	pm.Set(tx, place, words)
	return err
}

// acknowledge records a commit that has returned. An earlier one that was lost shows as a number given twice.
func (a *acks) acknowledge(book int, number uint64) error {
	if last := a[book].Load(); number <= last {
		return fmt.Errorf("lost commit: book %d is at %d again, though %d was acknowledged", book, number, last)
	}
	a[book].Store(number)
	return nil
}

type counts [bookCount]uint64

func (a *acks) now() (c counts) {
	for i := range a {
		c[i] = a[i].Load()
	}
	return c
}

// verify returns how many objects the bank is made of.
func (b *bank) verify(acked counts) (objects int64, _ error) {
	objects = 1
	var sum int64
	for i := range b.Accounts {
		sum += b.Accounts[i].Balance
	}
	if sum != b.Received {
		return 0, fmt.Errorf("the balances add up to %d, not %d", sum, b.Received)
	}
	for i := range b.Books {
		bk := &b.Books[i]
		if bk.Count < acked[i] {
			return 0, fmt.Errorf("lost commit: book %d is at %d, though %d was acknowledged", i, bk.Count, acked[i])
		}
		for n := bk.Count; n > 0 && n+4 > bk.Count; n-- {
			if err := bk.Last[n%4].verify(i, n); err != nil {
				return 0, err
			}
			objects += 2
		}
	}
	for i, words := range b.Bulk {
		if words != nil {
			if err := filled(words, words[0]); err != nil {
				return 0, fmt.Errorf("bulk %d: %w", i, err)
			}
			objects++
		}
	}
	return objects, nil
}

// agree checks that each transaction across a host's two pools is in both or neither.
func agree(disk, flush *bank) error {
	for book := acrossBook; book < bookCount; book += booksPerClient {
		if d, f := disk.Books[book].Count, flush.Books[book].Count; d != f {
			return fmt.Errorf("torn UpdateAll: book %d is at %d in one pool and %d in the other", book, d, f)
		}
	}
	if disk.Received != -flush.Received {
		return fmt.Errorf("torn UpdateAll: the pools have received %d and %d", disk.Received, flush.Received)
	}
	return nil
}

// vault is an open pool with its root.
type vault struct {
	*pm.Pool
	*bank
}

func openVault(ctx context.Context, name string, opts ...pm.Option) (vault, error) {
	pool, err := pm.Open(ctx, name, opts...)
	if err != nil {
		return vault{}, err
	}
	root, err := pm.Root[bank](pool, "bank")
	if err != nil {
		return vault{}, errors.Join(err, pool.Close())
	}
	return vault{pool, root}, nil
}

// audit checks all of a pool. Only a disk pool is given litter, so in the others any object that the bank lacks has leaked.
func (v vault) audit(ctx context.Context, name string, acked counts) error {
	err := v.View(ctx, func() error {
		objects, err := v.verify(acked)
		if err != nil || name == diskPool {
			return err
		}
		stats, err := v.Stats(ctx)
		if err == nil && stats.Objects != objects {
			err = fmt.Errorf("it has %d objects, and its root reaches %d", stats.Objects, objects)
		}
		return err
	})
	if err == nil {
		err = v.Check(ctx)
	}
	if err != nil {
		return fmt.Errorf("pool %s: %w", v.Name(), err)
	}
	return nil
}
