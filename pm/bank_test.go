package pm_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/pm"
)

var (
	bankKills = flag.Int("kills", 100, "how many SIGKILLs the bank takes")
	bankSeed  = flag.Uint64("kill-seed", 0, "the seed of the bank's kills and transfers; 0 for a new one")
)

const (
	bankTellers    = 3 // processes
	bankDesks      = 2 // goroutines of a teller
	bankAccounts   = 12
	bankMaxHistory = 8
)

// bankPools are in the order of their addresses, which nested views must follow.
var bankPools = [2]string{"bank/0", "bank/1"}

// bankBranch is the root of each pool. Accounts start empty and may be overdrawn,
// so the balances of a branch add up to Received, and those of the bank to 0.
type bankBranch struct {
	Accounts [bankAccounts]bankAccount
	Commits  [bankTellers * bankDesks]int64 // each is one desk's
	Received int64                          // from the other branch
	Spanning int64                          // transfers between the branches
}

// bankAccount's Balance is Archived plus the amounts in its History.
type bankAccount struct {
	Lock              pm.Mutex
	Balance, Archived int64
	History           *bankRecord // newest first
}

type bankRecord struct {
	Amount int64
	Memo   []byte // filled with the amount's low byte
	Older  *bankRecord
}

// bankReceipts is a file that all the processes map. It is in no pool, so no
// rollback changes it.
type bankReceipts struct {
	acknowledged [len(bankPools)][bankTellers * bankDesks]atomic.Int64 // Commits, once Update has returned
	progress     [bankTellers + 1]atomic.Int64                         // each teller's commits, then the audits
	// spanPercent is the share of transfers that span the pools. It varies, because
	// those sync in every mode, and would be where nearly all kills land.
	spanPercent atomic.Int64
	latest      atomic.Int64 // the teller that last got into a transaction
}

func mapBankReceipts(path string) (*bankReceipts, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	const size = unsafe.Sizeof(bankReceipts{})
	b, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err = errors.Join(err, f.Truncate(int64(size)), f.Close()); err != nil {
		return nil, err
	}
	return mem.At[bankReceipts](mem.Addr(&b[0])), nil
}

// bankMemoBytes is mostly small, and now and then needs pages or a puddle to itself.
func bankMemoBytes(random *rand.Rand) int {
	if random.IntN(500) == 0 {
		return 1<<20 + random.IntN(2<<20)
	}
	return 1 + random.IntN(1<<random.IntN(17))
}

// post changes the balance, records that, and frees the oldest records.
func (a *bankAccount) post(tx *pm.Tx, random *rand.Rand, amount int64) error {
	pm.Set(tx, &a.Balance, a.Balance+amount)
	record, err := heap.Clone(tx, &bankRecord{Amount: amount, Older: a.History})
	if err != nil {
		return err
	}
	if record.Memo, err = heap.Slice[byte](tx, bankMemoBytes(random)); err != nil {
		return err
	}
	fillBytes(record.Memo, byte(amount))
	pm.Set(tx, &a.History, record)

	for keep := random.IntN(bankMaxHistory); keep > 0 && record.Older != nil; keep-- {
		record = record.Older
	}
	old := record.Older
	if old == nil {
		return nil
	}
	for r := old; r != nil; r = r.Older {
		pm.Set(tx, &a.Archived, a.Archived+r.Amount)
	}
	pm.Set(tx, &record.Older, nil)
	return heap.FreeAll(tx, old)
}

// audit returns how many objects the account reaches.
func (a *bankAccount) audit() (objects int64, err error) {
	balance := a.Archived
	for r := a.History; r != nil; r = r.Older {
		if objects += 2; objects > 2*bankMaxHistory || !allBytesAre(r.Memo, byte(r.Amount)) {
			return 0, fmt.Errorf("the record at %p is damaged", r)
		}
		balance += r.Amount
	}
	if balance != a.Balance {
		return 0, fmt.Errorf("a balance is %d, and its history says %d", a.Balance, balance)
	}
	return objects, nil
}

// bankOffice is one process's opening of the bank.
type bankOffice struct {
	*bankReceipts
	pools    [len(bankPools)]*pm.Pool
	branches [len(bankPools)]*bankBranch
}

// visit opens the bank for as long as work takes.
func (r *bankReceipts) visit(ctx context.Context, work func(*bankOffice) error, opts ...pm.Option) (err error) {
	o := &bankOffice{bankReceipts: r}
	for i, name := range bankPools {
		if o.pools[i], err = pm.Open(ctx, name, opts...); err != nil {
			return err
		}
		defer func() {
			if closeErr := o.pools[i].Close(); closeErr != nil {
				err = closeErr
			}
		}()
		if o.branches[i], err = pm.Root[bankBranch](o.pools[i], "main"); err != nil {
			return err
		}
	}
	return work(o)
}

func bankInterrupted(err error) bool { return errors.Is(err, context.Canceled) }

// keepBankOpen works until ctx ends. Only opening the pools may fail for want of a daemon.
func keepBankOpen(ctx context.Context, receipts string, work func(*bankOffice) error, opts ...pm.Option) error {
	r, err := mapBankReceipts(receipts)
	if err != nil {
		return err
	}
	for opened := false; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		err := r.visit(ctx, func(o *bankOffice) error {
			opened = true
			return work(o)
		}, opts...)
		if !bankInterrupted(err) && (opened || !errors.Is(err, pm.ErrNoDaemon)) {
			return err
		}
	}
	return nil
}

func (o *bankOffice) checkCommits(branch, desk int) error {
	if have, want := o.branches[branch].Commits[desk], o.acknowledged[branch][desk].Load(); have < want {
		return fmt.Errorf("%s has %d commits of desk %d, and %d were acknowledged", bankPools[branch], have, desk, want)
	}
	return nil
}

// transfer runs one transaction of a random kind.
func (o *bankOffice) transfer(ctx context.Context, random *rand.Rand, desk int) error {
	from := random.IntN(len(bankPools))
	to := from
	if random.Int64N(100) < o.spanPercent.Load() {
		to = 1 - from
	}
	payer, payee := &o.branches[from].Accounts[random.IntN(bankAccounts)], &o.branches[to].Accounts[random.IntN(bankAccounts)]
	amount := 1 + random.Int64N(1000)
	var commits [len(bankPools)]int64
	side := func(tx *pm.Tx, branch int, account *bankAccount, amount int64) error {
		b := o.branches[branch]
		o.latest.Store(int64(desk / bankDesks))
		if err := o.checkCommits(branch, desk); err != nil {
			return err
		}
		commits[branch] = b.Commits[desk] + 1
		if pm.Set(tx, &b.Commits[desk], commits[branch]); from != to {
			pm.Set(tx, &b.Received, b.Received+amount)
			pm.Set(tx, &b.Spanning, b.Spanning+1)
		}
		return account.post(tx, random, amount)
	}
	both := func(txs []*pm.Tx) error {
		if err := side(txs[0], from, payer, -amount); err != nil {
			return err
		}
		if random.IntN(10) == 0 {
			return errGiveUp
		}
		return side(txs[1], to, payee, amount)
	}

	var err error
	switch {
	case from != to:
		err = pm.UpdateAll(ctx, []*pm.Pool{o.pools[from], o.pools[to]}, both)
	case random.IntN(3) == 0:
		err = o.pools[from].Update(ctx, func(tx *pm.Tx) error { return both([]*pm.Tx{tx, tx}) })
	default:
		err = o.pools[from].UpdateParallel(ctx, func(tx *pm.Tx) error {
			if err := tx.Lock(&payer.Lock, &payee.Lock); err != nil {
				return err
			}
			return both([]*pm.Tx{tx, tx})
		})
	}
	if err == nil {
		o.acknowledged[from][desk].Store(commits[from])
		o.acknowledged[to][desk].Store(commits[to])
		o.progress[desk/bankDesks].Add(1)
	}
	return err
}

// audit checks the whole bank at one instant.
func (o *bankOffice) audit(ctx context.Context) error {
	return o.pools[0].View(ctx, func() error {
		return o.pools[1].View(ctx, func() error {
			if a, b := o.branches[0], o.branches[1]; a.Received+b.Received != 0 || a.Spanning != b.Spanning {
				return fmt.Errorf("one branch received %d in %d transfers, and the other %d in %d", a.Received, a.Spanning, b.Received, b.Spanning)
			}
			if err := o.auditBranch(ctx, 0); err != nil {
				return err
			}
			return o.auditBranch(ctx, 1)
		})
	})
}

func (o *bankOffice) auditBranch(ctx context.Context, branch int) error {
	b, name := o.branches[branch], bankPools[branch]
	total, reachable := int64(0), int64(1)
	for i := range b.Accounts {
		objects, err := b.Accounts[i].audit()
		if err != nil {
			return fmt.Errorf("%s, account %d: %w", name, i, err)
		}
		total, reachable = total+b.Accounts[i].Balance, reachable+objects
	}
	if total != b.Received {
		return fmt.Errorf("the balances of %s add up to %d, not %d", name, total, b.Received)
	}
	for desk := range b.Commits {
		if err := o.checkCommits(branch, desk); err != nil {
			return err
		}
	}
	st, err := o.pools[branch].Stats(ctx)
	if err != nil {
		return err
	}
	if st.Objects != reachable {
		return fmt.Errorf("%s has %d objects, and %d are reachable", name, st.Objects, reachable)
	}
	return o.pools[branch].Check(ctx)
}

// runBankTeller takes the receipts' path, its number and a seed.
func runBankTeller(ctx context.Context, args []string) error {
	teller, seeds := int(numberArg(args[1])), rand.New(rand.NewPCG(uint64(numberArg(args[2])), 0))
	return keepBankOpen(ctx, args[0], func(o *bankOffice) (err error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var desks []<-chan error
		for i := range bankDesks {
			random := rand.New(rand.NewPCG(seeds.Uint64(), 0))
			desks = append(desks, inBackground(func() (err error) {
				defer cancel()
				for err == nil || errors.Is(err, errGiveUp) {
					err = o.transfer(ctx, random, teller*bankDesks+i)
				}
				return err
			}))
		}
		for _, desk := range desks {
			if deskErr := <-desk; err == nil || bankInterrupted(err) {
				err = deskErr
			}
		}
		return err
	})
}

// runBankAuditor takes the receipts' path.
func runBankAuditor(ctx context.Context, args []string) error {
	return keepBankOpen(ctx, args[0], func(o *bankOffice) error {
		for {
			if err := o.audit(ctx); err != nil {
				return err
			}
			o.progress[bankTellers].Add(1)
			time.Sleep(10 * time.Millisecond) // so that kills find tellers at work, not waiting for it
		}
	}, pm.ReadOnly())
}

// bankRun kills a bank's processes, and replaces them.
type bankRun struct {
	*daemonSite
	*bankReceipts
	receiptsPath string
	random       *rand.Rand
	staff        [bankTellers + 1]*childProcess // the auditor is last
	startTime    time.Duration                  // of the latest daemon

	staffKills, daemonKills int
}

func (b *bankRun) hire(i int) {
	role := "teller"
	if i == bankTellers {
		role = "auditor"
	}
	c, err := startChild(b.t, nil, role, b.receiptsPath, i, b.random.Int64())
	require.NoError(b.t, err)
	b.staff[i] = c
}

func (b *bankRun) dismissAll() {
	for _, c := range b.staff {
		if c != nil {
			c.stop()
		}
	}
}

// awaitWork returns once staff[i] has committed or audited again.
func (b *bankRun) awaitWork(i int) {
	before, end := b.progress[i].Load(), time.Now().Add(childPatience)
	for ; b.progress[i].Load() == before; time.Sleep(time.Millisecond) {
		stuck := time.Now().After(end)
		for _, c := range append(b.staff[:], b.daemon) {
			select {
			case <-c.Ended():
				b.t.Fatalf("process %d ended by itself", c.pid())
			default:
			}
			if stuck {
				c.signal(syscall.SIGQUIT)
			}
		}
		require.False(b.t, stuck, "process %d makes no progress", b.staff[i].pid())
	}
}

// pause takes one number from the seed, whatever limit is.
func (b *bankRun) pause(limit time.Duration) {
	time.Sleep(time.Duration(b.random.Float64() * float64(limit)))
}

func (b *bankRun) replaceStaff(i int) {
	b.staff[i].kill()
	b.staffKills++
	b.hire(i)
}

func (b *bankRun) killDaemon() {
	b.daemon.kill()
	b.daemonKills++
}

func (b *bankRun) startDaemon() {
	began := time.Now()
	b.start()
	b.startTime = time.Since(began)
}

// replaceDaemon may kill some successors first. Recovery begins just before a daemon is ready.
func (b *bankRun) replaceDaemon() {
	for b.random.IntN(2) == 0 {
		if b.random.IntN(3) == 0 {
			b.launch()
			b.pause(b.startTime)
		} else {
			b.startDaemon()
			b.pause(time.Millisecond << b.random.IntN(6))
		}
		b.killDaemon()
	}
	b.startDaemon()
}

// strike ends some processes while the bank is at work, and waits for the next audit.
func (b *bankRun) strike() {
	b.spanPercent.Store([]int64{0, 0, 10, 100, 100}[b.random.IntN(5)])
	teller := b.random.IntN(bankTellers)
	b.awaitWork(teller)
	b.pause(10 * time.Millisecond)
	if b.random.IntN(5) > 0 { // the others are likely to be waiting for it
		teller = int(b.latest.Load())
	}
	switch n := b.random.IntN(100); {
	case n < 70:
		b.replaceStaff(teller)
	case n < 78: // again, as it opens the pools
		b.replaceStaff(teller)
		b.pause(50 * time.Millisecond)
		b.replaceStaff(teller)
	case n < 83:
		b.replaceStaff(bankTellers)
	case n < 87:
		b.killDaemon()
		b.replaceDaemon()
	case n < 92: // as it rolls the teller back
		b.staff[teller].signal(syscall.SIGKILL)
		b.pause(3 * time.Millisecond)
		b.killDaemon()
		b.replaceStaff(teller)
		b.replaceDaemon()
	case n < 97: // all at one instant, which leaves the next daemon every log
		b.daemon.freeze()
		for _, c := range b.staff {
			c.signal(syscall.SIGKILL)
		}
		b.killDaemon()
		for i := range b.staff {
			b.replaceStaff(i)
		}
		b.replaceDaemon()
	default:
		b.daemon.signal(syscall.SIGTERM)
		b.pause(time.Millisecond)
		b.replaceStaff(teller)
		b.daemon.stop()
		b.replaceDaemon()
	}
	b.awaitWork(bankTellers)
}

func testBankUnderKills(t *testing.T, modes [len(bankPools)]pm.Durability, random *rand.Rand, kills int) {
	b := &bankRun{daemonSite: newDaemonSite(t), random: random, receiptsPath: filepath.Join(t.TempDir(), "receipts")}
	b.startDaemon()
	var err error
	b.bankReceipts, err = mapBankReceipts(b.receiptsPath)
	require.NoError(t, err)
	for i, name := range bankPools {
		pool := create(t, name, pm.WithDurability(modes[i]))
		root[bankBranch](t, pool)
		require.NoError(t, pool.Close())
	}
	require.Less(t, b.poolStatus(bankPools[0]).Address, b.poolStatus(bankPools[1]).Address)

	defer b.dismissAll()
	for i := range b.staff {
		b.hire(i)
	}
	for b.staffKills+b.daemonKills < kills {
		b.strike()
	}
	var commits int64
	for i := range bankTellers {
		b.awaitWork(i)
		commits += b.progress[i].Load()
	}
	b.dismissAll()
	t.Logf("%d kills of programs and %d of the daemon, over %d commits and %d audits", b.staffKills, b.daemonKills, commits, b.progress[bankTellers].Load())

	b.requireTidy()
	ctx := patiently(t)
	require.NoError(t, b.visit(ctx, func(o *bankOffice) error { return o.audit(ctx) }, pm.ReadOnly()))
}

func TestBankSurvivesKills(t *testing.T) {
	seed := *bankSeed
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("-kills %d -kill-seed %d repeats the choices, though not the timing", *bankKills, seed)
	pairs := [][len(bankPools)]pm.Durability{
		{pm.DiskSync, pm.DiskSync},
		{pm.ProcessCrash, pm.ProcessCrash},
		{pm.ForcedCacheFlush, pm.ForcedCacheFlush},
		{pm.DiskSync, pm.ProcessCrash},
		{pm.ForcedCacheFlush, pm.DiskSync},
	}
	kills := (*bankKills + len(pairs) - 1) / len(pairs)
	if testing.Short() { // the last two pairs have every mode
		pairs, kills = pairs[3:], (kills+1)/2
	}
	for i, modes := range pairs {
		t.Run(fmt.Sprint(modes[0], "+", modes[1]), func(t *testing.T) {
			testBankUnderKills(t, modes, rand.New(rand.NewPCG(seed, uint64(i))), kills)
		})
	}
}
