/*
 * Park and wake, on one connection. client.pml and server.pml are its two ends.
 *
 * It checks that
 *	- no wake-up is lost: when nothing can move, every call has returned, every
 *	  slot is free, and the link is parked;
 *	- each call is served once, and its caller gets that answer;
 *	- no slot is reused while the server has it, nor the link freed while it is used.
 *
 * Sizes: CALLERS goroutines make EACH calls on SLOTS slots.
 *
 * Scenes:
 *	BLOCKS		the first call's handler waits until all the others are answered
 *	CANCELS		the first call's context ends at some time; its handler may wait for that
 *	STARTS		the first caller uses Start for all its calls, and then Wait
 *	SHRINKS		any release of slot 0 may measure the reach, not one in 1,024
 *	CROWDS		any caller may find itself in a crowd, and not ring when it parks
 *	WATCHES		Server.watchPollers runs, which only BLOCKS needs
 *	SERVER_DIES, CLIENT_DIES	at any step
 *	IDEAL_SERVER, IDEAL_CLIENT	that end never parks, so that the other can be larger
 *
 * A step is one access to a shared word. Taking a mutex joins the step after it, and
 * leaving one the step before. A poll that finds nothing changes nothing, so a spin
 * is a choice between its last poll and giving up, and time is a free choice too.
 *
 * x86 may delay a plain store past later loads, and never past a locked instruction.
 * Every flag here is stored by one (mem.Shared32.Store is XCHG). Only a slot's body
 * is stored plainly, and the locked store of its ticket is next, so the two are one
 * step. The PLAIN_ mutants show what a store buffer would do to the flags.
 */

#ifndef CALLERS
#define CALLERS 1
#endif
#ifndef EACH
#define EACH 1
#endif
#ifndef SLOTS
#define SLOTS 1
#endif

/* Calls are numbered from 1. Tickets are only compared, so that number is the ticket too. */
#define CALLS (CALLERS * EACH)
#define reply(call) (100 + call)

/* queue.Slot. The first three are the word posted. */
typedef Slot { byte ticket; bit cancelled; bit watched; byte answered; byte body }
Slot slots[SLOTS];

/* queue.Header */
byte Reach;
bit ServerAwake, ClientAwake;

/* queue.Bell: whether the pipe to that end has a byte. podbell.pml has the other kind. */
bit serverBell, clientBell;

bit serverDead, clientDead, contextEnded;

/* Only the checks, and handlers that wait, read these. */
bit serving[SLOTS], served[CALLS + 1];
byte answers, returns;

#ifdef SERVER_DIES
#define SERVER provided (!serverDead)
active proctype ServersDeath() { serverDead = 1 }
#else
#define SERVER
#endif

#ifdef CLIENT_DIES
#define CLIENT provided (!clientDead)
active proctype ClientsDeath() { clientDead = 1 }
#else
#define CLIENT
#endif

#ifdef CANCELS
active proctype Cancel() { contextEnded = 1 }
#endif
#define done(call) (call == 1 && contextEnded)

/* queue.Rouse, and the ring that follows it at any later time: post may yield first. */
inline rouse(awake, bell, rang) {
	if
	:: atomic { !awake -> awake = 1; rang = 1 }; bell = 1
	:: else
	fi
}

#include "client.pml"
#include "server.pml"

init {
	byte i;
	atomic {
		for (i : 1 .. CALLERS) { run Caller((i - 1) * EACH + 1) }
#ifdef IDEAL_SERVER
		for (i : 1 .. SLOTS) { run Server(i - 1) }
#else
		for (i : 1 .. CALLS) { run Handler(i) }
#endif
	}
	timeout;
	d_step {
		assert(clientDead || returns == CALLS);
		assert(clientDead || serverDead || answers == CALLS && taken == 0 && starved == 0);
#ifndef IDEAL_SERVER
		assert(serverDead || !running && !watching && holds == 1 - clientDead);
#endif
	}
}
