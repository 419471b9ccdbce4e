package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/bench/internal/figure"
)

// idleCost is what idle connections take in their client, the server and the daemon together.
type idleCost struct {
	Connections  int     `json:"connections"`
	CorePercent  float64 `json:"core_percent"`
	ResidentKiB  float64 `json:"resident_kib_each"`
	PageTableKiB float64 `json:"page_table_kib_each"`
}

// addIdlers gives e's server idle connections for the rest of the run, and measures their cost.
func (d *driver) addIdlers(ctx context.Context, e *entrant) (*idleCost, error) {
	holder, err := d.start(ctx, e.name+".holder", false)
	if err != nil {
		return nil, err
	}
	if err := holder.order(ctx, "Mallocs", None{}, nil); err != nil { // it has finished starting
		return nil, err
	}
	group := []*process{holder, e.server, d.daemon}
	before, err := memoryOf(group)
	if err != nil {
		return nil, err
	}
	for range d.idleConns {
		if err := holder.order(ctx, "AddIdle", Assignment{e.name, d.dir}, nil); err != nil {
			return nil, err
		}
	}
	time.Sleep(2 * d.turn)
	share, shareErr := coreShare(min(20*d.turn, 5*time.Second), group...)
	after, err := memoryOf(group)
	n := float64(d.idleConns)
	return &idleCost{
		Connections:  d.idleConns,
		CorePercent:  100 * share,
		ResidentKiB:  (after.residentKiB - before.residentKiB) / n,
		PageTableKiB: (after.pageTableKiB - before.pageTableKiB) / n,
	}, errors.Join(shareErr, err)
}

// coreShare returns how many cores the processes use over the coming period.
func coreShare(period time.Duration, processes ...*process) (float64, error) {
	before, beforeErr := cpuTime(processes)
	began := now()
	time.Sleep(period)
	after, err := cpuTime(processes)
	return float64(after-before) / float64(now()-began), errors.Join(beforeErr, err)
}

func cpuTime(processes []*process) (sum time.Duration, _ error) {
	for _, p := range processes {
		clock := int32(^p.Pid()<<3 | 2) // as clock_getcpuclockid(3) makes it
		var ts unix.Timespec
		if err := unix.ClockGettime(clock, &ts); err != nil {
			return 0, fmt.Errorf("reading the CPU time of %s: %w", p.Name, err)
		}
		sum += time.Duration(ts.Nano())
	}
	return sum, nil
}

type memory struct{ residentKiB, pageTableKiB float64 }

// memoryOf counts proportional shares, so a page that two processes map counts once.
func memoryOf(processes []*process) (m memory, _ error) {
	for _, p := range processes {
		anon, anonErr := p.kib("smaps_rollup", "Pss_Anon")
		shared, sharedErr := p.kib("smaps_rollup", "Pss_Shmem")
		tables, err := p.kib("status", "VmPTE")
		if err = errors.Join(anonErr, sharedErr, err); err != nil {
			return m, err
		}
		m.residentKiB += anon + shared
		m.pageTableKiB += tables
	}
	return m, nil
}

func (p *process) kib(file, key string) (kib float64, _ error) {
	value, err := figure.ProcField(fmt.Sprintf("/proc/%d/%s", p.Pid(), file), key)
	if err == nil {
		_, err = fmt.Sscanf(value, "%f kB", &kib)
	}
	return kib, err
}
