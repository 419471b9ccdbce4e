/*
 * The kernel, the daemon and the server of one connection's seals, for hostile.pml
 * and honest.pml. A range of the heap is a set of pages, one bit each.
 *
 * It checks that, while a handler reads its argument, the client can write no page of
 * it and the server writes no reply there; and that an argument which is taken as
 * checked has been read-only since its check.
 *
 * Sizes: HANDLERS calls at once, GRANTS places for grants, and KEPT kept entries.
 * With WITNESSES, the server's poller looks at the grants at any time.
 *
 * A step is one access to a shared word, or one question to the kernel. Every store to
 * the ledger is a locked instruction, so x86 reorders none of them.
 */

#ifndef GRANTS
#define GRANTS 1
#endif
#ifndef KEPT
#define KEPT 1
#endif
#ifndef ENTRIES
#define ENTRIES (HANDLERS + KEPT)
#endif

#define first(r) ((r) & -(r))
#define last(r) (r & 8 -> 8 : (r & 4 -> 4 : (r & 2 -> 2 : r)))

/* The client's mappings: where it can write the heap, and where it has put other writable memory. */
byte writable, replaced;

/* ledger.Ledger */
byte grant[GRANTS], serial[GRANTS], used[GRANTS];
byte entry[ENTRIES], holds[ENTRIES];
bit broken[ENTRIES];

/* ledger.Receiver. A ticket's epoch is only compared, so current says whether it is still the record's. */
byte bytes[ENTRIES], ticket[HANDLERS];
bit kept[ENTRIES], known[ENTRIES], current[HANDLERS], receiverMu;

/* Only the checks read these. */
byte reading[HANDLERS];
bit changed[ENTRIES];

byte k; /* 0 outside a step */
#define each(n) for (k : 0 .. n - 1)

inline change(pages) {
	each(HANDLERS) { assert(!(reading[k] & pages)) }
	each(ENTRIES) { changed[k] = changed[k] | (known[k] && bytes[k] & pages) }
	k = 0
}

/* The kernel's mprotect, which works upwards, does one more page of r. */
inline unprotect(r) {
	change(first(r) & ~replaced);
	writable = writable | first(r) & ~replaced;
	r = r & ~first(r)
}

/* Maps.page */
#ifdef ANY_MAPPING_RETIRES
#define hasRun(r) ((writable | replaced) & last(r))
#else
#define hasRun(r) (writable & last(r))
#endif

/* Ledger.Held. It leaves i at ENTRIES if r is not. */
inline held(r) {
	do
	:: d_step { i < ENTRIES && holds[i] == 0; i++ }
	:: i < ENTRIES && holds[i] > 0 ->
#ifdef SPAN_OF_TWO_WORDS
		seen = entry[i] / first(entry[i]); /* its size, and then its base */
		if
		:: d_step { seen * first(entry[i]) & r; seen = 0 } break
		:: d_step { !(seen * first(entry[i]) & r); seen = 0; i++ }
		fi
#else
		if
		:: entry[i] & r -> break
		:: d_step { !(entry[i] & r); i++ }
		fi
#endif
	:: i == ENTRIES -> break
	od
}

/* Ledger.pending. It leaves i at GRANTS if no grant over r is. */
inline pending(r) {
	do
#ifdef SPAN_BEFORE_SERIAL
	:: d_step { i < GRANTS && !(grant[i] & r); i++ }
	:: i < GRANTS && grant[i] & r ->
		seen = serial[i];
		if
		:: atomic { seen != used[i] -> seen = 0; break }
		:: d_step { seen == used[i]; seen = 0; i++ }
		fi
#else
	:: d_step { i < GRANTS; seen = serial[i] }
		if
		:: d_step { seen == used[i]; seen = 0; i++ }
		:: d_step { seen != used[i]; seen = 0 }
			if
			:: grant[i] & r -> break
			:: d_step { !(grant[i] & r); i++ }
			fi
		fi
#endif
	:: i == GRANTS -> break
	od
}

/* Warden.Retire */
inline retire() {
	do
	:: d_step { i < GRANTS && grant[i] == 0; i++ }
	:: i < GRANTS && grant[i] != 0 && used[i] == serial[i] -> d_step { grant[i] = 0; i++ }
	:: i < GRANTS && grant[i] != 0 && used[i] != serial[i] ->
		if
		:: hasRun(grant[i]) -> d_step { grant[i] = 0; i++ }
		:: d_step { !hasRun(grant[i]); i++ }
		fi
	:: atomic { i == GRANTS -> i = 0; break }
	od
}

/* Warden.Grant. It leaves the grant's place in place, or GRANTS if it refuses. */
inline decide(r) {
	retire();
	atomic {
		place = GRANTS;
		each(GRANTS) { place = (grant[k] == 0 -> k : place) }
#ifndef OVERLAPPING_GRANTS
		each(GRANTS) { place = (grant[k] & r -> GRANTS : place) }
#endif
		place = ((writable | replaced) & last(r) -> GRANTS : place);
		k = 0
	}
	if
	:: place == GRANTS
	:: d_step { place < GRANTS; serial[place]++ }
#ifndef LOOKING_BEFORE_GRANT
		grant[place] = r;
#endif
#ifndef NO_BREAKING
		do
		:: i < ENTRIES && entry[i] & r -> d_step { broken[i] = 1; i++ }
		:: d_step { i < ENTRIES && !(entry[i] & r); i++ }
		:: atomic { i == ENTRIES -> i = 0; break }
		od;
#endif
		held(r);
#ifdef LOOKING_BEFORE_GRANT
		grant[place] = r;
#endif
		if
		:: d_step { i < ENTRIES; i = 0; grant[place] = 0; place = GRANTS } /* Warden.Revoke */
		:: d_step { i == ENTRIES; i = 0 }
		fi
	fi
}

#ifdef WITNESSES
#ifndef unseen
#define unseen(i) (used[i] != serial[i])
#endif

inline look() {
	pages = grant[i];
	if
	:: d_step { hasRun(pages); pages = 0 } d_step { used[i] = seen; seen = 0; i = 0 }
	:: d_step { !hasRun(pages); pages = 0; seen = 0; i = 0 }
	fi
}

/* Receiver.Witness */
active proctype Witness() {
	byte i, seen, pages;
	do
	:: d_step { unseen(0); i = 0; seen = serial[i] } look()
#if GRANTS > 1
	:: d_step { unseen(1); i = 1; seen = serial[i] } look()
#endif
	od
}
#endif

/* record.forget */
inline forget(e) {
	known[e] = 0;
	changed[e] = 0;
	each(HANDLERS) { current[k] = current[k] && ticket[k] != e }
	k = 0
}

inline free(e) {
	bytes[e] = 0;
	kept[e] = 0;
	known[e] = 0;
	changed[e] = 0
}

/* Receiver.Hold, after its look at the writes. It sets checked. */
inline hold(r, keeps, unchanged) {
	atomic { /* Receiver.place */
		each(ENTRIES) { i = (bytes[ENTRIES - 1 - k] == 0 -> ENTRIES - 1 - k : i) }
		each(ENTRIES) { i = (bytes[k] == r -> k : i) }
		assert(bytes[i] == 0 || bytes[i] == r);
		bytes[i] = r;
		entry[i] = r;
		ticket[me] = i;
		i = 0;
		each(ENTRIES) { seen = seen + kept[k] }
		if
		:: keeps && !kept[ticket[me]] ->
			each(ENTRIES) { /* Receiver.evict */
				if
				:: seen == KEPT && kept[k] && holds[k] == 0 -> free(k); seen--
				:: else
				fi
			}
			kept[ticket[me]] = (seen < KEPT)
		:: else
		fi;
		seen = 0;
		k = 0
	}
	holds[ticket[me]]++;
	seen = broken[ticket[me]];
	d_step {
		broken[ticket[me]] = broken[ticket[me]] && !seen;
		if
		:: seen || !unchanged -> forget(ticket[me])
		:: else
		fi;
		seen = 0;
		current[me] = 1;
		checked = known[ticket[me]];
		receiverMu = 0
	}
}

/* Maps.readOnly, a page at a time. */
inline readOnly(r) {
	seen = r;
	do
	:: d_step { seen != 0 && !((writable | replaced) & first(seen)); seen = seen & ~first(seen) }
	:: atomic { (writable | replaced) & first(seen) -> seen = 0; refused = 1; break }
	:: seen == 0 -> break
	od
}

/* Receiver.Verify. It sets refused. */
inline verify(r) {
#ifdef KERNEL_BEFORE_GRANTS
	readOnly(r);
#endif
#ifndef NO_BLOCKING_BY_GRANTS
	pending(r);
	atomic { refused = refused || i < GRANTS; i = 0 }
#endif
#ifndef KERNEL_BEFORE_GRANTS
	if
	:: refused
	:: else -> readOnly(r)
	fi
#endif
}

inline beginReading(r) {
	assert(!(writable & r) && !(checked && changed[ticket[me]]));
	reading[me] = r
}

/* Receiver.Remember */
inline remember() {
	known[ticket[me]] = known[ticket[me]] | current[me]
}

/* Receiver.Complete */
inline complete() {
	d_step {
		!receiverMu;
		reading[me] = 0;
		holds[ticket[me]]--;
		if
		:: holds[ticket[me]] == 0 && !kept[ticket[me]] -> free(ticket[me])
		:: else
		fi;
		ticket[me] = 0;
		current[me] = 0;
		checked = 0
	}
}
