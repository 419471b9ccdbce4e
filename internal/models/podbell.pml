/*
 * pod.Bell, which stands in for a pipe between two kernels. It checks what calls.pml
 * takes from a bell: that after every ring the listener's function begins once more,
 * also if the peer hangs up at once; and that the listener learns of the hang-up.
 */

#define RINGS 3

/* The peer's line of signals. */
byte rings;
bit gone;

/* The Bell's channels. */
bit rung, hungUp;

/* Only the checks read these. */
byte heard;
bit returned, quiet;

/* Bell.Ring, and perhaps Bell.hangUp. */
active proctype Peer() {
	do
	:: d_step { rings < RINGS; rings++ }
	:: gone = 1; break
	:: break
	od;
	quiet = 1
}

/* look. Its timer stops once nothing more can happen. */
active proctype Watcher() {
	byte seen, now;
	bit left;
	do
	:: !quiet || rings != seen || gone ->
#ifdef RINGS_BEFORE_GONE
		now = rings;
		left = gone;
#else
		left = gone;
		now = rings;
#endif
		if
		:: now != seen -> seen = now; rung = 1
		:: else
		fi;
		if
		:: left -> hungUp = 1; break
		:: else
		fi
	od
}

/* Bell.Listen */
active proctype Listener() {
	do
	:: d_step { rung; rung = 0 } heard = rings
	:: hungUp ->
		if
		:: rung
		:: else -> returned = 1; break
		fi
	od
}

init {
	timeout;
	assert(heard == rings && returned == gone)
}
