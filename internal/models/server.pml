/* The server's end, for calls.pml. It has one link and one poller. */

byte seen[SLOTS];

#define posted(i) (slots[i].ticket != seen[i])

/* queue.Slot.Posted and Request, in poller.pass */
inline request(i, call) {
	call = slots[i].ticket;
	assert(slots[i].body == call && !served[call]);
	seen[i] = call;
	served[call] = 1;
	serving[i] = 1
}

/* The end of Call.answer, with queue.Slot.Answer. It begins when ready holds. */
inline answer(ready) {
#ifdef PLAIN_ANSWER
	watched = slots[i].watched; /* while the ticket is in the store buffer */
#endif
	d_step {
		ready;
		assert(slots[i].body == call);
		slots[i].body = reply(call);
		slots[i].answered = call;
		serving[i] = 0;
		answers++
	}
#ifndef IDEAL_CLIENT
	if
#ifdef PLAIN_ANSWER
	:: watched ->
#else
	:: slots[i].watched ->
#endif
		rouse(ClientAwake, clientBell, _)
	:: else
	fi
#endif
}

#ifdef BLOCKS
#define mayReturn (call != 1 || answers == CALLS - 1 || clientDead)
#else
#define mayReturn true
#endif

#ifdef IDEAL_SERVER

/* It watches one slot for ever, so calls are answered in any order. */
proctype Server(byte i) SERVER {
	byte call;
	bit watched;
	do
	:: d_step { i < Reach && posted(i); request(i, call) }
		answer(mayReturn)
	od
}

#else

/* link */
mtype = { Parked, Rung, Polled };
mtype state = Parked;
byte holds = 1;
bit linkEnded;

/* The first call's context: whether link.contexts has it, and whether it has ended. */
bit listed, contextCancelled;

/*
 * poller. hot and inbox count the link. An odd turn is only compared, and lasts for
 * one call, so turn is that call's number. It is 0 for every even one.
 */
byte turn, hot, inbox;
bit running, pollerMu;

/* What moves the process Poller: poller.start, or the return of a handler that still owns it. */
bit started, resumed;

/* Server */
bit watching, watch;

/* poller.start. The crew has no bound, so it never waits. */
#define startPoller assert(!started); started = 1

/* poller.takeOver */
inline takeOver(t) {
	if
	:: d_step { t == 0 || !pollerMu && turn != t; t = 0 }
	:: d_step { t != 0 && !pollerMu && turn == t; pollerMu = 1; turn = 0; t = 0 }
		d_step { assert(holds > 0); holds++; startPoller; pollerMu = 0 }
	fi
}

/* Call.checkCancelled, under link.mu */
#define checkCancelled contextCancelled = contextCancelled | \
	(listed && (linkEnded || slots[slotOf[1]].cancelled || slots[slotOf[1]].ticket != 1))

/* link.listen */
active proctype ServerListener() SERVER {
	byte t;
	bit idle;
	do
	:: /* link.ring */
		d_step { serverBell; serverBell = 0 }
		if
		:: d_step { state == Parked; state = Rung; holds++ }
			/* poller.add */
#if defined(WATCHES) && !defined(NO_SIGNAL_TO_WATCHER)
			d_step { !pollerMu; pollerMu = 1; inbox++; idle = !running; running = 1 }
			d_step { watch = watch | (idle && !watching); watching = watching | idle; pollerMu = 0 }
#else
			d_step { !pollerMu; inbox++; idle = !running; running = 1 }
#endif
		:: d_step { state != Parked; state = Rung }
		fi;
#ifdef CANCELS
		checkCancelled;
#endif
		if
		:: d_step { idle; idle = 0; startPoller }
		:: d_step { !idle && turn != 0; t = turn } takeOver(t) /* poller.prod */
		:: !idle && turn == 0
		fi
	:: /* link.end */
		d_step { clientDead && !serverBell; linkEnded = 1 }
		d_step { checkCancelled; holds-- }
		break
	od
}

#ifdef WATCHES
/* Server.watchPollers. Its timer fires only when a look could change something. */
active proctype Watcher() SERVER {
	byte t;
sleep:
	atomic { watch; watch = 0 }
	do
	:: d_step { turn != 0 || !running; watching = 0 }
		if
		:: d_step { turn != 0; t = turn } takeOver(t) /* if two looks found it */
		:: skip
		fi;
		if
		:: running -> watching = 1
		:: else -> goto sleep
		fi
	od
}
#endif

/* link.park, and the drop in poller.park */
inline park() {
	if
	:: d_step { linkEnded; hot--; holds-- }
	:: d_step { !linkEnded; state = Polled }
		ServerAwake = 0;
#ifndef NO_RECHECK_BY_SERVER
		n = Reach;
#endif
		do
		:: d_step { i < n && !posted(i); assert(holds > 0); i++ }
		:: d_step { i < n && posted(i); i = 0; n = 0 } ServerAwake = 1; break
#ifdef PARKING_WHEN_RUNG
		:: d_step { i == n; i = 0; n = 0; state = Parked; hot--; holds-- } break
#endif
		:: d_step { i == n && state == Polled; i = 0; n = 0; state = Parked; hot--; holds-- } break
		:: d_step { i == n && state != Polled; i = 0; n = 0 } break
		od
	fi
}

/* poller.run, on whichever goroutine owns the poller. */
active proctype Poller() SERVER {
	byte i, n;
idle:
	atomic { started; started = 0; i = 0; n = 0 }
refill:
	if /* poller.refill */
	:: d_step { hot > 0 && inbox == 0; assert(holds > 0); n = Reach }
	:: d_step { !pollerMu && inbox > 0; hot = hot + inbox; inbox = 0; assert(hot == 1 && running) } goto refill
	:: d_step { !pollerMu && hot + inbox == 0; running = 0 } goto idle
	fi;
	do /* poller.pass */
	:: d_step { i < n && !posted(i); i++ }
	:: d_step { i < n && posted(i); assert(turn == 0); request(i, turn) }
		if
		:: d_step { resumed; resumed = 0; i++ }
		:: d_step { started; started = 0; i = 0; n = 0 } goto refill
		fi
	:: d_step { i == n; i = 0; n = 0 } break
	od;
	if
	:: Reach > 0 && posted(0) || Reach == SLOTS && posted(SLOTS - 1) /* it spun, and not in vain */
	:: park()
	fi;
	goto refill
}

/* poller.serve, from its turn on. */
proctype Handler(byte call) SERVER {
	byte i, t;
	bit watched;
	d_step { served[call]; i = slotOf[call] }
#ifdef BLOCKS
	if
	:: d_step { call == 1; t = 1 } takeOver(t) /* the method's last call was slow */
	:: skip
	fi;
#endif
#ifdef CANCELS
	if
	:: /* Call.Context, a wait for its end, and Call.endContext */
		d_step { call == 1; listed = 1; checkCancelled }
		d_step { contextCancelled; listed = 0; contextCancelled = 0 }
	:: skip
	fi;
#endif
	answer(mayReturn);
	if
	:: d_step { turn == call; assert(holds > 0); turn = 0; resumed = 1; i = 0 }
#ifdef DROPPING_BEFORE_HOLD
	:: d_step { turn != call; assert(holds > 0); holds--; i = 0 }
#else
	:: d_step { turn != call && !pollerMu; assert(holds > 0); holds--; i = 0 }
#endif
	fi;
	false
}

#endif
