/* The client's end, for calls.pml. */

/* places */
byte taken, reach, starved, loose[SLOTS];
bit freed, reachMu;

/* Each call's flight. */
byte slotOf[CALLS + 1];
bit landed[CALLS + 1], abandoned[CALLS + 1];

/* Conn */
bit mu, ended;

#define ALL ((1 << SLOTS) - 1)
#define lowest(bits) (bits & 1 -> 0 : (bits & 2 -> 1 : 2))
#define length(bits) (bits & 4 -> 3 : (bits & 2 -> 2 : bits))
#define Answered(i, call) (slots[i].answered == call)

/* queue.Slot.mark, whose loop takes effect at one instant. */
#define mark(i, call, flag) slots[i].flag = slots[i].flag | (slots[i].ticket == call)

/* places.measureReach */
inline measureReach() {
#ifdef NO_CLEARING_OF_REACH
	d_step { !reachMu; reachMu = 1 }
#else
	d_step { !reachMu; reachMu = 1; reach = 0 }
#endif
	measured = length(taken);
	Reach = measured;
	d_step { reach = measured; reachMu = 0; measured = 0 }
}

/* Conn.land, with places.release */
inline land(i, call) {
#ifdef SHRINKS
	if
	:: i == 0 && reach > 1 -> measureReach()
	:: skip
	fi;
#endif
	d_step { assert(slots[i].body == reply(call)); taken = taken & ~(1 << i) }
#if CALLS > SLOTS
	if
	:: starved > 0 -> freed = 1
	:: else
	fi
#endif
}

/* Conn.collect */
inline collect() {
	d_step { !mu; mu = 1; rest = taken }
	do
	:: d_step { rest != 0; at = lowest(rest); rest = rest & ~(1 << at); other = loose[at]; loose[at] = 0 }
		if
		:: other != 0 ->
			mark(at, other, watched);
			if
			:: Answered(at, other) ->
				land(at, other);
				d_step { landed[other] = !abandoned[other]; abandoned[other] = 0; other = 0; at = 0 }
			:: else -> d_step { loose[at] = other; other = 0; at = 0 }
			fi
		:: else
		fi
	:: atomic { rest == 0 -> mu = 0; at = 0; break }
	od
}

/* places.take. It leaves SLOTS in slot if none is free. */
inline take() {
	if
	:: d_step { taken != ALL; slot = lowest(~taken); taken = taken | 1 << slot }
		if
		:: slot >= reach -> measureReach()
		:: else
		fi
	:: d_step { taken == ALL; slot = SLOTS }
	fi
}

/* Conn.awaitSlot */
inline awaitSlot() {
	starved++;
	do
	:: collect();
		take();
		if
		:: slot < SLOTS -> break
		:: else
		fi;
		if
		:: d_step { freed; freed = 0 }
		:: done(call) || ended -> break
		fi
	od;
	if
	:: d_step { starved > 1; starved-- }
		freed = 1
	:: d_step { starved == 1; starved-- }
	fi
}

/* Conn.post. It leaves SLOTS in slot if it fails. */
inline post() {
	take();
#if CALLS > SLOTS
	if
	:: slot == SLOTS -> awaitSlot()
	:: else
	fi;
#endif
	if
	:: d_step { slot == SLOTS; answers++ } /* none is due */
	::
#ifdef PLAIN_POST
		d_step { slot < SLOTS; rang = ServerAwake } /* while the ticket is in the store buffer */
#endif
		d_step { /* queue.Slot.Post */
			slot < SLOTS;
			assert(!serving[slot]);
			slotOf[call] = slot;
			slots[slot].body = call;
			slots[slot].ticket = call;
			slots[slot].cancelled = 0;
			slots[slot].watched = 0
		}
#if defined(PLAIN_POST)
		if
		:: rang -> rang = 0
		:: else -> rouse(ServerAwake, serverBell, rang)
		fi
#elif !defined(IDEAL_SERVER)
		rouse(ServerAwake, serverBell, rang)
#endif
	fi
}

#if defined(IDEAL_SERVER) || defined(NO_RING_TO_CANCEL)
#define ringToCancel skip
#else
#define ringToCancel serverBell = 1
#endif

/* The ring of a caller that parks. */
inline prodServer() {
	if
#ifndef IDEAL_SERVER
	:: d_step { !rang; serverBell = 1 }
#endif
#if defined(CROWDS) || defined(IDEAL_SERVER)
	:: rang = 0 /* Conn.mayProd said no */
#else
	:: d_step { rang; rang = 0 }
#endif
	fi
}

/* Conn.abandon */
inline abandon() {
	if
	:: d_step { !mu && landed[call]; landed[call] = 0 }
	:: d_step { !mu && !landed[call]; mu = 1; abandoned[call] = 1; mark(slot, call, cancelled) }
#ifdef FREEING_WHEN_CANCELLED
		d_step { loose[slot] = 0; taken = taken & ~(1 << slot); freed = 1 }
#endif
		ringToCancel;
		mu = 0
	fi
}

#ifdef IDEAL_CLIENT

/* A caller that rings as a parked one does, but sees its answer with no bell. */
inline await() {
	prodServer();
	if
	:: Answered(slot, call)
	:: done(call) -> mark(slot, call, cancelled); ringToCancel; Answered(slot, call)
	fi;
	land(slot, call)
}

#else

/* Conn.await */
inline await() {
	if
	:: d_step { Answered(slot, call); rang = 0 } land(slot, call) /* Conn.spin */
	:: loose[slot] = call;
		mark(slot, call, watched);
		if
#ifndef NO_RECHECK_BY_CALLER
		:: d_step { Answered(slot, call); rang = 0 } collect()
#endif
		:: else -> prodServer()
		fi;
		if
		:: d_step { landed[call]; landed[call] = 0 }
#if defined(CANCELS) || defined(SERVER_DIES)
		:: done(call) || ended -> collect(); abandon()
#endif
		fi
	fi
}

/* Conn.listen */
active proctype ClientListener() CLIENT {
	byte rest, at, other, measured;
	do
	:: d_step { clientBell; clientBell = 0 }
		ClientAwake = 0;
		collect()
#ifndef NO_HANG_UP
	:: serverDead && !clientBell -> ended = 1; break
#endif
	od
}

#endif

#ifdef STARTS

/* The word of the first call's canceller. */
bit cancellable;

/* Conn.cancel */
inline cancel() {
	mark(slotOf[1], 1, cancelled);
	ringToCancel
}

#ifdef CANCELS
/* The function that Conn.newCanceller registers. */
active proctype Canceller() CLIENT {
	contextEnded;
	if
	:: cancellable -> cancel()
	:: else
	fi
}
#endif

/* Buffer.start, with Conn.loosen */
inline start() {
	post();
	if
	:: d_step { slot == SLOTS; slotOf[call] = SLOTS }
	:: else ->
#ifdef CANCELS
		cancellable = cancellable | (call == 1);
#ifndef NO_RECHECK_OF_CONTEXT
		if
		:: done(call) -> cancel()
		:: else
		fi;
#endif
#endif
		d_step { loose[slot] = call; rang = 0 }
#ifndef NO_COLLECT_IN_LOOSEN
		if
		:: starved > 0 -> collect()
		:: else
		fi
#endif
	fi
}

/* Buffer.wait, with Conn.reclaim. The program may wait for other things first. */
inline wait() {
	slot = slotOf[call];
	if
	:: slot == SLOTS
	:: d_step { slot < SLOTS && loose[slot] == call; loose[slot] = 0 } await()
	:: d_step { slot < SLOTS && loose[slot] != call && !mu; assert(landed[call]); landed[call] = 0 }
	fi
}

#endif

proctype Caller(byte first) CLIENT {
	byte call = first, slot, rest, at, other, measured;
	bit rang;
#ifdef STARTS
	if
	:: first == 1 ->
		do
		:: call <= EACH -> start(); call++
		:: else -> break
		od;
		answers == CALLS || ended; /* so nothing depends on an early Wait */
		call = 1;
		do
		:: call <= EACH -> wait(); d_step { call++; returns++; slot = 0 }
		:: else -> break
		od
	:: else
	fi;
#endif
	do
	:: call < first + EACH ->
		post();
		if
		:: slot < SLOTS -> await()
		:: else
		fi;
		d_step { call++; returns++; slot = 0 }
	:: else -> break
	od
}
