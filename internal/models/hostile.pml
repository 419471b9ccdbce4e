/*
 * A confined client that does all that its filter lets it, in any order, against ledger.pml.
 *
 * Sizes: the heap has PAGES pages, 1 or 2. The client asks for ASKS mprotects, of which
 * THREADS can be stalled at once, and makes any number of calls with any claims.
 *
 * Scenes:
 *	REPLACES	it maps other memory over pages of the heap
 *	ROOMS		it names any page as the room for a reply
 */

#ifndef HANDLERS
#define HANDLERS 1
#endif
#ifndef THREADS
#define THREADS 1
#endif

#include "ledger.pml"

#define HEAP ((1 << PAGES) - 1)

inline choose(r) {
	if
	:: r = 1
#if PAGES > 1
	:: r = 2
	:: r = 3
#endif
	fi
}

/* What each thread's mprotect has been let do, and has not done yet. */
byte stalled[THREADS];

/* The calls that need no leave, and the kernel's work on those that have it. */
active proctype Client() {
	do
	:: d_step { writable & 1; writable = writable & ~1 }
	:: d_step { writable & 2; writable = writable & ~2 }
#ifdef REPLACES
	:: d_step { !(replaced & 1); replaced = replaced | 1; writable = writable & ~1 }
	:: d_step { !(replaced & 2); replaced = replaced | 2; writable = writable & ~2 }
#endif
	:: d_step { stalled[0]; unprotect(stalled[0]) }
#if THREADS > 1
	:: d_step { stalled[1]; unprotect(stalled[1]) }
#endif
	od
}

/* Guard.answer */
proctype Daemon() {
	byte asked, r, thread, latest, latestThread, i, seen, place;
	do
	:: atomic {
			asked < ASKS && (stalled[0] == 0 || stalled[THREADS - 1] == 0);
			if
			:: stalled[0] == 0
#if THREADS > 1
			:: stalled[1] == 0 -> thread = 1
#endif
			fi;
			asked++;
			choose(r);
			/* warden.grant */
#ifdef REVOKING_FOR_ANY_THREAD
			latestThread = thread;
#endif
			each(GRANTS) { grant[k] = (grant[k] == r && r == latest && thread == latestThread -> 0 : grant[k]) }
			k = 0
		}
		decide(r);
		atomic {
			if
			:: place < GRANTS ->
				latest = r;
				latestThread = thread;
				if
				:: stalled[thread] = r
				:: grant[place] = 0 /* the thread was killed */
				:: skip /* the kernel dropped the answer */
				fi
			:: else
			fi;
			latest = (asked < ASKS -> latest : 0);
			latestThread = (asked < ASKS -> latestThread : 0);
			r = 0;
			thread = 0;
			place = 0
		}
	:: asked == ASKS && (grant[0] != 0 || grant[GRANTS - 1] != 0) -> retire() /* an empty mprotect */
	od
}

#ifdef ROOMS
/* Receiver.writes */
byte room;

/* Any call's reply: Receiver.StartWriting in Call.admit, Call.export, and Receiver.StopWriting. */
active proctype Reply() {
	byte r, e;
	do
	:: atomic {
			!receiverMu;
			choose(r);
			room = r;
			for (e : 0 .. ENTRIES - 1) {
				if
				:: bytes[e] & r && holds[e] > 0 -> room = 0; break
#ifndef NO_FORGETTING_OF_ROOMS
				:: bytes[e] & r && holds[e] == 0 -> forget(e)
#endif
				:: else
				fi
			}
			r = 0;
			e = 0
		}
		d_step { change(room) }
		d_step { !receiverMu; room = 0 }
	od
}
#else
#define room 0
#endif

/* Call.inspect, the handler, and Call.complete */
proctype Handler(byte me) {
	byte r, i, seen;
	bit keeps, unchanged, checked, refused;
	do
	:: atomic {
			!receiverMu;
			choose(r);
			if
#ifndef HOLDING_A_ROOM
			:: room & r -> r = 0
#endif
			:: else ->
				receiverMu = 1;
				if
				:: skip
				:: keeps = 1
				:: keeps = 1; unchanged = 1
				:: unchanged = 1
				fi
			fi
		}
		if
		:: r == 0
		:: else ->
			hold(r, keeps, unchanged);
			if
			:: atomic { checked -> unchanged = 0 }
			:: atomic { !checked -> unchanged = 0 } verify(r)
			fi;
			if
			:: d_step { refused; refused = 0; r = 0; keeps = 0 }
			:: d_step { !refused; beginReading(r); r = 0 }
				if
				:: d_step { keeps && !receiverMu; remember(); keeps = 0 }
				:: !keeps
				fi
			fi;
			complete()
		fi
	od
}

init {
	atomic {
		writable = HEAP;
		each(HANDLERS) { run Handler(k) }
		k = 0;
		run Daemon()
	}
}
