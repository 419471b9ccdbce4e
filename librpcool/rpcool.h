/* librpcool: pools and calls on heaps shared with Go programs. See docs/cxx.md.
 *
 * Each function returns 0 or a code, and on failure fills *err unless that is NULL.
 * A timeout is in nanoseconds and bounds waiting; 0 is none. A NULL socket is
 * RPCOOL_SOCKET as it was when the library was loaded, or the default. */
#ifndef RPCOOL_H
#define RPCOOL_H

#include <assert.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if !defined(__linux__) || !defined(__x86_64__) || defined(__ILP32__)
#error "RPCool runs on 64-bit x86 Linux only"
#endif

/* The number in the soname. Nothing below changes its layout or meaning within it. */
#define RPCOOL_ABI 1

#ifdef __cplusplus
#define RPCOOL_CONST inline constexpr
#define RPCOOL_INLINE inline
#define RPCOOL_NOEXCEPT noexcept
#define RPCOOL_CAST(type, p) static_cast<type>(p)
#define RPCOOL_NULL nullptr
extern "C" {
#else
#include <stdalign.h>
#include <stdbool.h>
#define RPCOOL_CONST static const
#define RPCOOL_INLINE static inline
#define RPCOOL_NOEXCEPT
#define RPCOOL_CAST(type, p) ((type)(p))
#define RPCOOL_NULL NULL
#endif

/* Codes. Those below 256 are the Go packages' errors of like names. */
enum {
	RPCOOL_OK = 0,
	RPCOOL_E_NO_DAEMON = 1,
	RPCOOL_E_VERSION = 2,
	RPCOOL_E_PROTOCOL = 3,
	RPCOOL_E_BAD_NAME = 4,
	RPCOOL_E_NAME_TAKEN = 5,
	RPCOOL_E_UNKNOWN_CHANNEL = 6,
	RPCOOL_E_DENIED = 7,
	RPCOOL_E_LIMIT = 8,
	RPCOOL_E_WINDOW = 9,
	RPCOOL_E_CLOSED = 10,
	RPCOOL_E_PEER_GONE = 11,
	RPCOOL_E_SHUTTING_DOWN = 12,
	RPCOOL_E_BUSY = 13,
	RPCOOL_E_UNKNOWN_METHOD = 14,
	RPCOOL_E_TYPE_MISMATCH = 15,
	RPCOOL_E_UNSHAREABLE = 16,
	RPCOOL_E_BAD_POINTER = 17,
	RPCOOL_E_FULL = 18,
	RPCOOL_E_PANIC = 19,
	RPCOOL_E_UNSUPPORTED = 20,
	RPCOOL_E_NOT_FOUND = 21,
	RPCOOL_E_DAMAGED = 22,
	RPCOOL_E_STORAGE = 23,
	RPCOOL_E_UNSEALED = 24,
	RPCOOL_E_NO_CLUSTER = 25,
	RPCOOL_E_QUOTA = 26,
	RPCOOL_E_UNLOGGED = 27,
	RPCOOL_E_FREED = 28,
	RPCOOL_E_OTHER = 256,   /* as a handler's own error; see status */
	RPCOOL_E_TIMEOUT = 257,
	RPCOOL_E_ABORTED = 258, /* a view's or a transaction's function failed */
	RPCOOL_E_INVALID = 259  /* an argument is not what the function takes */
};

typedef struct rpcool_error {
	int32_t code;
	uint32_t status;    /* Go's rpcool.CodeOf: gRPC's codes, or a handler's own */
	char message[2040]; /* ends with a NUL, and is cut to fit */
} rpcool_error;

/* A pool, transaction, connection or buffer. It is never 0 and never reused. */
typedef uint64_t rpcool_handle;

/* Go's values. A string has no NUL at its end. */
typedef struct rpcool_string { const char *data; int64_t len; } rpcool_string;
typedef struct rpcool_complex64 { float re, im; } rpcool_complex64;
typedef struct rpcool_complex128 { double re, im; } rpcool_complex128;

/* What `rpcool gen` writes to describe types, roots and methods. */
enum {
	RPCOOL_SCHEMA = 0,
	RPCOOL_BOOL, RPCOOL_INT, RPCOOL_INT8, RPCOOL_INT16, RPCOOL_INT32, RPCOOL_INT64,
	RPCOOL_UINT, RPCOOL_UINT8, RPCOOL_UINT16, RPCOOL_UINT32, RPCOOL_UINT64, RPCOOL_UINTPTR,
	RPCOOL_FLOAT32, RPCOOL_FLOAT64, RPCOOL_COMPLEX64, RPCOOL_COMPLEX128,
	RPCOOL_ARRAY = 17, RPCOOL_POINTER = 22, RPCOOL_SLICE = 23, RPCOOL_STRING = 24
};

typedef struct rpcool_part { const char *owner, *field, *shape; uint64_t index; } rpcool_part;

typedef struct rpcool_type {
	uint64_t kind;
	uint64_t count;                 /* of parts, or of an array's elements */
	const struct rpcool_type *elem; /* of an array, a pointer or a slice */
	const rpcool_part *parts;       /* these three are for RPCOOL_SCHEMA */
	uint64_t size, fingerprint;
} rpcool_type;

typedef struct rpcool_root { const char *name; const rpcool_type *type; } rpcool_root;
typedef struct rpcool_method { const char *name; const rpcool_type *in, *out; } rpcool_method;

typedef const rpcool_root *rpcool_root_ref;
typedef const rpcool_method *rpcool_method_ref;

typedef struct rpcool_api {
	const rpcool_root_ref *roots;
	uint64_t root_count;
	const rpcool_method_ref *methods;
	uint64_t method_count;
} rpcool_api;

/* The bytes of strings, for rpcool_new. */
RPCOOL_CONST rpcool_type rpcool_byte_type = {RPCOOL_UINT8, 0, RPCOOL_NULL, RPCOOL_NULL, 0, 0};

/* Flags. */
enum { RPCOOL_CREATE = 1, RPCOOL_READ_ONLY = 2, RPCOOL_IN_POD = 4 }; /* rpcool_open */
enum { RPCOOL_PARALLEL = 1 };                                        /* rpcool_update */
enum { RPCOOL_WAIT_FOR_SERVER = 1 };                                 /* rpcool_dial */
enum { RPCOOL_RESET = 1 };                                           /* rpcool_call */

/* The body of a view or a transaction. It runs on the calling thread and must return:
 * no longjmp, exception or end of the thread. All but 0 is a failure. In a view, tx is 0. */
typedef int (*rpcool_body)(rpcool_handle tx, void *arg) RPCOOL_NOEXCEPT;

/* Opens a pool, unless it has one of api's roots with another type. api may be NULL.
 * max_bytes is how far a new pool may grow; 0 is the default. */
int rpcool_open(const rpcool_api *api, const char *socket_path, const char *name, uint32_t flags, int64_t max_bytes,
                int64_t timeout, rpcool_handle *pool, rpcool_error *err);

/* Finds a root. The first writer to ask gets it zeroed. */
int rpcool_root_get(rpcool_handle pool, const rpcool_root *root, int64_t timeout, const void **out, rpcool_error *err);

/* Runs body while no transaction does, in any process. */
int rpcool_view(rpcool_handle pool, int64_t timeout, rpcool_body body, void *arg, rpcool_error *err);

/* Runs body in a transaction, and commits unless it fails. One within another, on a thread, joins it. */
int rpcool_update(rpcool_handle pool, uint32_t flags, int64_t timeout, rpcool_body body, void *arg, rpcool_error *err);

/* Logs size bytes of one object, and sets *out to p, now writable. A failure fails the transaction. */
int rpcool_log(rpcool_handle tx, const void *p, size_t size, void **out, rpcool_error *err);

/* Takes n pm.Mutexes until the transaction ends, in an order that cannot deadlock. */
int rpcool_lock(rpcool_handle tx, const void *const *mutexes, size_t n, rpcool_error *err);

/* Makes n zeroed values in a transaction or a buffer. They need no logging. */
int rpcool_new(rpcool_handle allocator, const rpcool_type *type, size_t n, void **out, rpcool_error *err);

/* Copies *p and all that it reaches, but for what the allocator's heap holds already. */
int rpcool_clone(rpcool_handle allocator, const rpcool_type *type, const void *p, const void **out, rpcool_error *err);

/* Frees the object that starts at p. With a type, it frees all that p reaches too. */
int rpcool_free(rpcool_handle tx, const rpcool_type *type, const void *p, rpcool_error *err);

/* Change a heap.Map or a heap.OrderedMap of that type, if its keys are strings or 64-bit numbers
 * and its values no larger than this. What key and value reach is cloned; what an old value
 * reached is the caller's to free. A change that fails, fails the transaction. found may be NULL. */
#define RPCOOL_MAX_VALUE_BYTES 64
int rpcool_map_put(rpcool_handle tx, const rpcool_type *type, const void *map, const void *key, const void *value, rpcool_error *err);
int rpcool_map_delete(rpcool_handle tx, const rpcool_type *type, const void *map, const void *key, bool *found, rpcool_error *err);

/* Connects to a channel, unless it has one of api's methods, or its pool one of
 * api's roots, with other types. api may be NULL. */
int rpcool_dial(const rpcool_api *api, const char *socket_path, const char *name, uint32_t flags, int64_t timeout,
                rpcool_handle *conn, rpcool_error *err);

/* Gives the channel's pool, read-only. It is closed with the connection. */
int rpcool_conn_pool(rpcool_handle conn, rpcool_handle *pool, rpcool_error *err);

/* Reserves memory for arguments and replies. A buffer is for one thread at a time. */
int rpcool_buffer(rpcool_handle conn, size_t size, rpcool_handle *buffer, rpcool_error *err);

/* Discards all that is in the buffer. */
int rpcool_reset(rpcool_handle buffer, rpcool_error *err);

/* Calls a method, after rpcool_reset if flags say so. An argument that the server cannot
 * reach is first cloned into the buffer. With a reset, so is all of it that is not in the
 * pool, so it may use what the buffer held. Argument and reply may be NULL. */
int rpcool_call(rpcool_handle buffer, const rpcool_method *method, const void *in, uint32_t flags, int64_t timeout,
                const void **out, rpcool_error *err);

/* Closes a pool, a connection or a buffer. Pointers into it must not be used afterwards. */
int rpcool_close(rpcool_handle handle, rpcool_error *err);

/* Reading a heap.Map. Maps store their hashes, so this function is part of the pool format.
 * A key is hashed in pieces: runs of bytes, and then strings, which have the size 0. */
typedef struct rpcool_piece { uint64_t off, size; } rpcool_piece;
typedef struct rpcool_key { const rpcool_piece *pieces; uint64_t count, off, entry_size; } rpcool_key;

RPCOOL_INLINE uint64_t rpcool_mix(uint64_t x) {
	__extension__ unsigned __int128 product = x ^ 0xa0761d6478bd642fu;
	product *= 0x9e3779b97f4a7c15u;
	return RPCOOL_CAST(uint64_t, product >> 64) ^ RPCOOL_CAST(uint64_t, product);
}

RPCOOL_INLINE rpcool_string rpcool_piece_of(const void *key, rpcool_piece piece) {
	rpcool_string s = {RPCOOL_CAST(const char *, key) + piece.off, RPCOOL_CAST(int64_t, piece.size)};
	if (piece.size == 0) memcpy(&s, RPCOOL_CAST(const char *, key) + piece.off, sizeof s);
	return s;
}

/* Returns key's entry among n, or NULL. */
RPCOOL_INLINE const void *rpcool_map_find(const rpcool_key *k, const void *entries, int64_t n, uint64_t seed, const void *key) {
	uint64_t hash = seed, slots = RPCOOL_CAST(uint64_t, n);
	for (uint64_t i = 0; i < k->count; i++) {
		rpcool_string s = rpcool_piece_of(key, k->pieces[i]);
		uint64_t word, left = RPCOOL_CAST(uint64_t, s.len);
		for (hash = rpcool_mix(hash ^ left); left > 8; s.data += 8, left -= 8) {
			memcpy(&word, s.data, 8);
			hash = rpcool_mix(hash ^ word);
		}
		word = 0;
		if (left > 0) memcpy(&word, s.data, left);
		hash = rpcool_mix(rpcool_mix(hash ^ word));
	}
	hash |= UINT64_C(1) << 63;
	for (uint64_t step = 0; step < slots; step++) {
		const char *entry = RPCOOL_CAST(const char *, entries) + ((hash + step) & (slots - 1)) * k->entry_size;
		uint64_t stored;
		memcpy(&stored, entry, 8);
		if (stored == 0) break;
		bool same = stored == hash;
		for (uint64_t i = 0; same && i < k->count; i++) {
			rpcool_string a = rpcool_piece_of(key, k->pieces[i]), b = rpcool_piece_of(entry + k->off, k->pieces[i]);
			same = a.len == b.len && (a.len == 0 || memcmp(a.data, b.data, RPCOOL_CAST(size_t, a.len)) == 0);
		}
		if (same) return entry;
	}
	return RPCOOL_NULL;
}

#ifdef __cplusplus
}
#endif
#endif
