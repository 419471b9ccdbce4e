package cases

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"slices"
	"sort"
	"sync/atomic"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/vet/testdata/facade"
	"example.com/rpcool/internal/vet/testdata/lib"
	"example.com/rpcool/pm"
)

func plainStores(p *pm.Pool) error {
	root, err := pm.Root[Bank](p, "main")
	if err != nil {
		return err
	}
	root.Count = 1 // want unlogged `store to pool data \(Bank.Count\) is outside a transaction; do it in pool.Update`
	_ = p.View(ctx, func() error {
		root.Count++ // want unlogged `in a View`
		return nil
	})
	return p.Update(ctx, func(tx *pm.Tx) error {
		root.Count++                              // want unlogged `is not logged; call pm.Edit`
		root.Head.Next.Limits.Low -= 2            // want unlogged
		root.Fixed[2] = 1                         // want unlogged
		root.Numbers[0] = 1                       // want unlogged `pm.EditSlice`
		*root.Head = Account{}                    // want unlogged
		copy(root.Bytes, "abc")                   // want unlogged `copy to`
		copy(root.Fixed[:], []int64{1})           // want unlogged
		clear(root.Numbers)                       // want unlogged `clear of`
		_ = append(root.Numbers[:0], 1)           // want unlogged `append to`
		sort.Ints(root.Numbers)                   // want unlogged
		slices.Reverse(root.All)                  // want unlogged
		atomic.AddInt64(&root.Total, 1)           // want unlogged
		binary.BigEndian.PutUint16(root.Bytes, 1) // want unlogged
		total := &root.Total
		*total = 3 // want unlogged
		return nil
	})
}

func wrongLog(c bool, i, j int) {
	do(func(tx *pm.Tx) {
		if c {
			pm.Edit(tx, bank)
		}
		bank.Count = 1 // want unlogged
	})
	do(func(tx *pm.Tx) {
		pm.Set(tx, &bank.Count, 1)
		bank.Total = 1 // want unlogged
	})
	do(func(tx *pm.Tx) {
		bank.Count = 1 // want unlogged
		pm.Edit(tx, bank)
		bank.Head.Balance = 1 // want unlogged
		bank.Numbers[0] = 1   // want unlogged
	})
	do(func(tx *pm.Tx) {
		pm.Edit(tx, &bank.Inline[i])
		bank.Inline[i].Balance = 1
		bank.Inline[j].Balance = 1 // want unlogged
		pm.EditSlice(tx, bank.All)
		bank.All[i].Balance = 1 // want unlogged
		pm.EditSlice(tx, bank.Numbers[1:3])
		bank.Numbers[2] = 1
		bank.Numbers[3] = 1 // want unlogged
	})
	do(func(tx *pm.Tx) {
		pm.EditSlice(tx, bank.Numbers)
		_ = append(bank.Numbers, 1) // want unlogged
	})
	do(func(tx *pm.Tx) {
		same := must(heap.Clone(tx, bank.Head))
		same.Balance = 1 // want unlogged
		a := must(heap.Clone(tx, &Account{Next: bank.Head}))
		a.Balance = 1
		a.Next.Balance = 1 // want unlogged
	})
}

func earlierTransaction() {
	var made, logged *Account
	do(func(tx *pm.Tx) {
		made, logged = must(heap.New[Account](tx)), pm.Edit(tx, bank.Head)
	})
	made.Balance = 1   // want unlogged
	logged.Balance = 1 // want unlogged
	do(func(tx *pm.Tx) {
		made.Balance = 2   // want unlogged
		logged.Balance = 2 // want unlogged
	})
}

func loops() {
	do(func(tx *pm.Tx) {
		pm.Edit(tx, bank.Head)
		for a := bank.Head; a != nil; a = a.Next {
			a.Balance++ // want unlogged
		}
	})
	do(func(tx *pm.Tx) {
		for _, a := range bank.All {
			a.Balance++ // want unlogged
		}
		for i := range bank.Inline {
			bank.Inline[i].Balance++ // want unlogged
		}
		for i := 0; i < 100; i++ {
			for range 50 {
				log.Print(i)
			}
		}
		for a := range slices.Values(bank.All) {
			a.Balance++ // want unlogged
		}
		var picked []*Account
		for a := bank.Head; a != nil; a = a.Next {
			picked = append(picked, a)
		}
		for _, a := range picked {
			a.Balance++ // want unlogged
		}
	})
}

func containers() {
	do(func(tx *pm.Tx) {
		if a, ok := bank.ByName.Get("a"); ok {
			a.Balance++ // want unlogged
		}
		for _, a := range bank.ByName.All() {
			a.Balance++ // want unlogged
		}
		v, _ := bank.Values.Get(1)
		v.Balance++
		v.Next.Balance++                         // want unlogged
		bank.History.Slice()[0].Balance++        // want unlogged
		_ = bank.History.Append(heap.Private, v) // want unlogged `give its method the \*pm.Tx`
	})
}

func bump(a *Account) { a.Balance++ }

func bumpTwice(a *Account) { bump(a) }

func forgets(tx *pm.Tx, a *Account) {
	a.Balance++ // want unlogged
}

func each(b *Bank, fn func(*Account)) {
	for _, a := range b.All {
		fn(a)
	}
}

func (b *Bank) accounts(yield func(*Account) bool) {
	for a := b.Head; a != nil && yield(a); a = a.Next {
	}
}

func (b *Bank) find(name string) (*Account, error) {
	for a := range b.accounts {
		if a.Name == name {
			return a, nil
		}
	}
	return nil, errors.New("none")
}

func set[T any](p *T, v T) { *p = v }

func zeroAll(a *Account) {
	if a != nil {
		zeroAll(a.Next)
		a.Balance = 0
	}
}

type depositor interface{ Deposit(int64) }

func helpers() {
	do(func(tx *pm.Tx) {
		bump(bank.Head)      // want unlogged `in bump at unlogged.go:\d+: store to`
		bumpTwice(bank.Head) // want unlogged
		forgets(tx, bank.Head)
		bank.Main.Deposit(1)   // want unlogged `in Deposit at model.go`
		facade.Zero(bank.Head) // want unlogged `in Zero at lib.go`
		set(&bank.Count, 1)    // want unlogged
		zeroAll(bank.Head)     // want unlogged
		each(bank, func(a *Account) {
			a.Balance++ // want unlogged
		})
		var d depositor = bank.Head
		d.Deposit(1) // want unlogged
		deposit := bank.Head.Deposit
		deposit(1) // want unlogged
		if a, err := bank.find("a"); err == nil {
			a.Balance++ // want unlogged
		}
		defer func() {
			bank.Count++ // want unlogged
		}()
	})
}

// Nothing here calls it, so nothing has logged a.
func Uncalled(tx *pm.Tx, a *Account, out *Request) {
	a.Balance++ // want unlogged
	out.ID = 1
}

type service struct {
	root   *Bank
	byName map[string]*Account
	recent []*Account
	hits   int
}

func newService() *service {
	s := &service{byName: map[string]*Account{}}
	s.root, _ = pm.Root[Bank](pool, "main")
	return s
}

func (s *service) Remember() {
	s.byName["head"] = s.root.Head
	s.recent = append(s.recent, s.root.Head)
}

func (s *service) Forgetful(name string) {
	s.hits++
	s.root.Count++           // want unlogged
	s.byName[name].Balance++ // want unlogged
	s.recent[0].Balance++    // want unlogged
}

func (s *service) step(tx *pm.Tx) error {
	s.root.Total++ // want unlogged
	return nil
}

func (s *service) Run() error { return pool.Update(ctx, s.step) }

func (s *service) count() { s.root.Count++ } // want unlogged `outside a transaction`

func (s *service) Serve() { s.count() }

func (s *service) head() *Account { return s.root.Head }

func (s *service) ThroughAGetter() {
	s.head().Balance++ // want unlogged
}

func otherPackage(s *lib.Store) {
	_ = s.Broken()
	_ = s.Do(func(tx *pm.Tx) error {
		s.First.Balance++ // want unlogged
		lib.Log(tx, s.First)
		s.First.Balance++
		return nil
	})
}

func later() func() {
	root := must(pm.Root[Bank](pool, "main"))
	go func() {
		root.Total++ // want unlogged
	}()
	return func() {
		root.Count++ // want unlogged
	}
}

func otherTransactions(other *pm.Pool) {
	_ = pm.UpdateAll(ctx, []*pm.Pool{pool, other}, func(txs []*pm.Tx) error {
		pm.Edit(txs[0], bank.Head).Balance++
		must(heap.New[Account](txs[1])).Balance++
		bank.Count++ // want unlogged
		return nil
	})
	_ = pool.UpdateParallel(ctx, func(tx *pm.Tx) error {
		_ = tx.Lock(&bank.Lock)
		bank.Count++ // want unlogged
		return nil
	})
	root, _ := pm.Migrate(ctx, pool, "main", func(tx *pm.Tx, old *Account) (*Bank, error) {
		old.Balance = 0 // want unlogged
		return &Bank{Name: "copied in"}, nil
	})
	root.Count++ // want unlogged
}

func scanning(line string) {
	do(func(tx *pm.Tx) {
		var n int
		_, _ = fmt.Sscan(line, &n, &bank.Count) // want unlogged `fmt.Sscan into pool data \(Bank.Count\)`
		_, _ = fmt.Sscanf(line, "%d %d", &n, pm.Edit(tx, &bank.Total))
	})
}
