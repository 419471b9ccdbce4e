/*
 * The library's own client against ledger.pml. It checks, besides, that no call is refused
 * and no release fails, but for an Unseal beside a cancelled call; and that at the end
 * every page is writable, and no grant is left to block a call.
 *
 * There are three buffers, of pages {0}, {1} and {2, 3}. One goroutine calls on buffer
 * FIRST and then on SECOND, and another on buffer 1. Seals are released BATCH at a time.
 *
 * Scenes:
 *	KEEPS		buffer 1 is kept sealed: a call that may be cancelled, Unseal, and,
 *			if that is refused, another call and another Unseal
 *	APART		a third goroutine makes the call on SECOND
 *	UNCONFINED	no daemon has a say
 */

#ifndef BATCH
#define BATCH 1
#endif

#ifdef APART
#define GOROUTINES 3
#else
#define GOROUTINES 2
#endif
#ifdef KEEPS
#define HANDLERS 3 /* one is for the call after a cancelled one */
#else
#define HANDLERS GOROUTINES
#endif
#define ENTRIES GOROUTINES

/* The witness rests while there is no grant, so that the model can come to an end. */
#define unseen(i) (grant[i] != 0 && used[i] != serial[i])

#include "ledger.pml"

/* A set of buffers has one bit for each. Its pages run from the first to the last. */
#define pagesOf(set) (set & 4 -> 16 - first(set) : set)
#define count(set) ((set & 1) + (set >> 1 & 1) + (set >> 2))

/* ledger.Sender */
byte sealed, deferred;
bit senderMu;

/* Each handler's slot. Its request is a set of pages, or 0 once it is answered. */
byte request[HANDLERS];
bit claimsKept[HANDLERS], claimsUnchanged[HANDLERS], cancelled[HANDLERS];

/* Sender.Seal */
inline seal(b) {
	d_step {
		!senderMu;
		writable = writable & ~pagesOf(b);
		sealed = sealed | b;
		deferred = deferred & ~b
	}
}

/* Sender.release. It leaves r empty if it succeeds. The daemon's steps are here, since the thread waits for them. */
inline release() {
	held(r);
	if
	:: d_step { i < ENTRIES; i = 0 }
	:: d_step { i == ENTRIES; i = 0 }
#ifndef UNCONFINED
		decide(r);
#endif
		if
		:: d_step { place == GRANTS; place = 0 }
		:: d_step { place < GRANTS; place = 0; left = r }
			do
			:: d_step { left != 0; unprotect(left) }
			:: else -> break
			od;
#if !defined(UNCONFINED) && !defined(NO_WORD_OF_USE)
			if
#ifdef WITNESSES
			:: pending(r); /* Sender.witnessed */
				if
				:: d_step { i == GRANTS; i = 0 }
				:: d_step { i < GRANTS; i = 0 } retire()
				fi
#endif
			:: retire() /* the empty mprotect */
			fi;
#endif
			r = 0
		fi
	fi
}

/* Sender.Finish if now is false, and Sender.Release if it is true. It sets failed. */
inline finish(b, now) {
	atomic {
		!senderMu;
		senderMu = 1;
		deferred = deferred | b & sealed;
		rest = (sealed & b && (now || count(deferred) >= BATCH) -> deferred : 0)
	}
	do /* Sender.flush */
	:: d_step {
			rest != 0;
			set = (singly || rest == 5 && sealed & 2 -> first(rest) : rest);
			r = pagesOf(set)
		}
		release();
		d_step {
			if
			:: r == 0 -> sealed = sealed & ~set; deferred = deferred & ~set; rest = rest & ~set
#ifndef ALL_OR_NONE
			:: r != 0 && count(set) > 1 -> singly = 1
#endif
			:: else -> failed = failed || !now || set & b; rest = rest & ~set
			fi;
			r = 0;
			set = 0
		}
	:: atomic {
			rest == 0;
#ifndef LEAVING_IT_TO_THE_BATCH
			deferred = (now -> deferred & ~b : deferred);
#endif
			singly = 0;
			senderMu = 0;
			break
		}
	od
}

#define SENDER byte r, i, seen, place, left, rest, set; bit singly, failed

byte finished;

/* Buffer.call, and at the end Buffer.Close. */
proctype Caller(byte me; byte b; byte next) {
	SENDER;
	byte all = b | next;
	bit closing;
	do
	:: if
		:: b != 0 ->
			seal(b);
			request[me] = pagesOf(b);
			request[me] == 0
		:: d_step { b == 0 && all != 0; closing = 1; b = first(all); all = all & ~b }
		:: b == 0 && all == 0 -> break
		fi;
		finish(b, closing);
		atomic { assert(!failed); b = next; next = 0 }
	od;
	finished++
}

#ifdef KEEPS
proctype Keeper() {
	SENDER;
	byte me = 1;
	bit vouched;
	seal(2); /* Buffer.Seal */
	if
	:: vouched = 1 /* by an earlier call, whose finding the server has */
		atomic { request[me] = 2; claimsKept[me] = 1 }
		request[me] == 0
	:: skip
	fi;
	do
	:: atomic { request[me] = 2; claimsKept[me] = 1; claimsUnchanged[me] = vouched }
		if
		:: atomic { request[me] == 0 -> vouched = 1 }
		:: atomic { me == 1 && request[me] != 0 -> cancelled[me] = 1 } /* Conn.abandon */
		fi;
		me == 1 || request[1] == 0;
		finish(2, true); /* Buffer.Unseal */
		if
		:: atomic { failed -> assert(me == 1 && cancelled[1]); failed = 0; me = 2 }
		:: else -> break
		fi
	od;
	finished++
}
#endif

/* Call.invoke, with Call.inspect, and Call.complete */
proctype Handler(byte me) {
	byte i, seen;
	bit checked, refused;
	do
	:: d_step { request[me] != 0 && !receiverMu; receiverMu = 1 }
		hold(request[me], claimsKept[me], claimsUnchanged[me]);
		if
		:: checked
		:: else ->
			verify(request[me]);
			if
			:: d_step { !refused && claimsKept[me] && !receiverMu; remember() }
			:: refused || !claimsKept[me]
			fi
		fi;
		d_step {
			if
			:: cancelled[me]
			:: else -> assert(!refused); beginReading(request[me])
			fi;
			refused = 0
		}
		complete();
		request[me] = 0
	od
}

init {
	atomic {
		writable = 15;
		each(HANDLERS) { run Handler(k) }
		k = 0;
#ifdef APART
		run Caller(0, 1 << FIRST, 0);
		run Caller(2, 1 << SECOND, 0);
#else
		run Caller(0, 1 << FIRST, 1 << SECOND);
#endif
#ifdef KEEPS
		run Keeper()
#else
		run Caller(1, 2, 0)
#endif
	}
	timeout;
	assert(finished == GOROUTINES && writable == 15);
	each(GRANTS) { assert(grant[k] == 0 || used[k] == serial[k]) }
}
