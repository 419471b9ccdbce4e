package soak_test

import (
	"math/rand/v2"
	"slices"
	"time"
)

// storm has a fault in each step. What it does depends on r alone, and it mends all before it returns.
func (s *soak) storm(r *rand.Rand, steps int) {
	const meanStep = 250 * time.Millisecond
	due := map[int]int{} // the step before which each faulted actor is mended
	for step := range steps {
		for id := range cast {
			if at, ok := due[id]; ok && at <= step {
				s.mend(id)
				delete(due, id)
			}
		}
		time.Sleep(time.Duration(r.Int64N(int64(2 * meanStep))))
		s.checkActors()

		victim, dice, length := r.IntN(len(cast)), r.IntN(100), 1+r.IntN(3)
		if r.IntN(10) == 0 {
			length += int(lease/meanStep) + r.IntN(4)
		}
		victims, fault := []int{victim}, s.kill
		switch a := cast[victim]; {
		case a.steady || dice < 25:
			fault = s.pause
		case dice < 50 && a.host == hostC:
			victims = s.actors(func(b actor) bool { return b.host == a.host })
		}
		if victims = slices.DeleteFunc(victims, func(id int) bool { return due[id] > 0 }); len(victims) == 0 {
			continue
		}
		near := s.actors(func(a actor) bool { return a.role == "client" && (a == cast[victim] || cast[victim].role != "client") })
		if rusher := near[r.IntN(len(near))]; due[rusher] == 0 {
			s.procs[rusher].Send("rush")
		}
		if time.Sleep(time.Duration(r.Int64N(int64(rushTime)))); dice%2 == 0 {
			s.aim(victim)
		}
		if len(victims) > 1 {
			s.faults["of a whole host, among the kills"]++
			for _, id := range victims { // so that none sees another die
				s.procs[id].Pause()
			}
		}
		for _, id := range victims {
			fault(id)
			due[id] = step + length
		}
	}
	for id := range cast {
		if due[id] > 0 {
			s.mend(id)
		}
	}
	mortal := s.actors(func(a actor) bool { return !a.steady })
	id := mortal[r.IntN(len(mortal))]
	s.stop(id)
	s.start(id)
	s.faults["clean restarts of a "+cast[id].role]++
}

// aim waits a little for a transaction of the victim's, or on a daemon's host.
func (s *soak) aim(victim int) {
	writers := s.actors(func(a actor) bool { return a == cast[victim] || a.host == host(victim) })
	for end := time.Now().Add(200 * time.Millisecond); time.Now().Before(end); time.Sleep(200 * time.Microsecond) {
		if slices.ContainsFunc(writers, func(id int) bool { return s.board.Actors[id].Transactions.Load() > 0 }) {
			return
		}
	}
}

// longestPause keeps a slow storm from outlasting the 10 s after which peers give up.
const longestPause = 5 * time.Second

func (s *soak) pause(id int) {
	p := s.procs[id]
	p.Pause()
	p.waker = time.AfterFunc(longestPause, p.Resume)
	s.faults["pauses of a "+cast[id].role]++
}

func (s *soak) kill(id int) {
	s.procs[id].Kill()
	s.procs[id] = nil
	s.faults["kills of a "+cast[id].role]++
	if s.board.Actors[id].Transactions.Swap(0) > 0 {
		s.faults["within a transaction, among the kills"]++
	}
}

func (s *soak) stop(id int) {
	p := s.procs[id]
	s.procs[id] = nil
	if p.Stop(); s.t.Failed() {
		s.fail(nil, "%s did not end cleanly", cast[id].name)
	}
}

func (s *soak) mend(id int) {
	if s.procs[id] == nil {
		s.start(id)
	} else {
		s.procs[id].waker.Stop()
		s.procs[id].Resume()
	}
}
