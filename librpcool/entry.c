/* The library's entry points. They pass addresses to Go as integers, which its
 * runtime neither checks nor follows, and keep that runtime out of the program's way. */
#include <pthread.h>
#include <signal.h>

#include "_cgo_export.h"

static bool forked;
static sigset_t program_mask;

static void note_fork(void) { forked = true; }

/* Go's threads keep the signal mask that its runtime starts with, between these two.
 * So the program's signals go to its own threads, as sigwait and signalfd need. */
__attribute__((constructor(101))) static void before_go(void) {
	sigset_t all;
	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &program_mask);
}

__attribute__((constructor)) static void after_go(void) {
	pthread_sigmask(SIG_SETMASK, &program_mask, NULL);
	pthread_atfork(NULL, NULL, note_fork);
}

/* A handler that ran on a goroutine's small stack would overrun it. */
static void move_handlers_to_signal_stacks(void) {
	for (int sig = 1; sig < NSIG; sig++) {
		struct sigaction a;
		if (sigaction(sig, NULL, &a) == 0 && a.sa_handler != SIG_DFL && a.sa_handler != SIG_IGN && !(a.sa_flags & SA_ONSTACK)) {
			a.sa_flags |= SA_ONSTACK;
			sigaction(sig, &a, NULL);
		}
	}
}

static int refuse(int code, uint32_t status, const char *message, rpcool_error *err) {
	if (err) {
		err->code = code;
		err->status = status;
		strcpy(err->message, message);
	}
	return code;
}

/* A child has none of Go's threads, and would wait for them for ever. */
#define ENTER(given, call)                                                                                             \
	(forked    ? refuse(RPCOOL_E_UNSUPPORTED, 12, "not supported: librpcool cannot be used after fork; exec first", err) \
	 : (given) ? (call)                                                                                                \
	           : refuse(RPCOOL_E_INVALID, 3, "invalid argument: one of these is NULL: " #given, err))
#define A(p) ((uintptr_t)(p))

int run_body(uintptr_t body, rpcool_handle tx, uintptr_t arg) { return ((rpcool_body)body)(tx, (void *)arg); }

int rpcool_open(const rpcool_api *api, const char *socket_path, const char *name, uint32_t flags, int64_t max_bytes,
                int64_t timeout, rpcool_handle *pool, rpcool_error *err) {
	move_handlers_to_signal_stacks();
	return ENTER(name && pool, goOpen(A(api), A(socket_path), A(name), flags, max_bytes, timeout, A(pool), A(err)));
}

int rpcool_root_get(rpcool_handle pool, const rpcool_root *root, int64_t timeout, const void **out, rpcool_error *err) {
	return ENTER(root && out, goRoot(pool, A(root), timeout, A(out), A(err)));
}

int rpcool_view(rpcool_handle pool, int64_t timeout, rpcool_body body, void *arg, rpcool_error *err) {
	return ENTER(body, goView(pool, timeout, A(body), A(arg), A(err)));
}

int rpcool_update(rpcool_handle pool, uint32_t flags, int64_t timeout, rpcool_body body, void *arg, rpcool_error *err) {
	return ENTER(body, goUpdate(pool, flags, timeout, A(body), A(arg), A(err)));
}

int rpcool_log(rpcool_handle tx, const void *p, size_t size, void **out, rpcool_error *err) {
	return ENTER(out, goLog(tx, A(p), size, A(out), A(err)));
}

int rpcool_lock(rpcool_handle tx, const void *const *mutexes, size_t n, rpcool_error *err) {
	return ENTER(mutexes, goLock(tx, A(mutexes), n, A(err)));
}

int rpcool_new(rpcool_handle allocator, const rpcool_type *type, size_t n, void **out, rpcool_error *err) {
	return ENTER(type && out, goNew(allocator, A(type), n, A(out), A(err)));
}

int rpcool_clone(rpcool_handle allocator, const rpcool_type *type, const void *p, const void **out, rpcool_error *err) {
	return ENTER(type && out, goClone(allocator, A(type), A(p), A(out), A(err)));
}

int rpcool_free(rpcool_handle tx, const rpcool_type *type, const void *p, rpcool_error *err) {
	return ENTER(true, goFree(tx, A(type), A(p), A(err)));
}

int rpcool_map_put(rpcool_handle tx, const rpcool_type *type, const void *map, const void *key, const void *value, rpcool_error *err) {
	return ENTER(map && key && value, goChangeMap(tx, A(type), A(map), A(key), A(value), 0, A(err)));
}

int rpcool_map_delete(rpcool_handle tx, const rpcool_type *type, const void *map, const void *key, bool *found, rpcool_error *err) {
	return ENTER(map && key, goChangeMap(tx, A(type), A(map), A(key), 0, A(found), A(err)));
}

int rpcool_dial(const rpcool_api *api, const char *socket_path, const char *name, uint32_t flags, int64_t timeout,
                rpcool_handle *conn, rpcool_error *err) {
	move_handlers_to_signal_stacks();
	return ENTER(name && conn, goDial(A(api), A(socket_path), A(name), flags, timeout, A(conn), A(err)));
}

int rpcool_conn_pool(rpcool_handle conn, rpcool_handle *pool, rpcool_error *err) {
	return ENTER(pool, goConnPool(conn, A(pool), A(err)));
}

int rpcool_buffer(rpcool_handle conn, size_t size, rpcool_handle *buffer, rpcool_error *err) {
	return ENTER(buffer, goBuffer(conn, size, A(buffer), A(err)));
}

int rpcool_reset(rpcool_handle buffer, rpcool_error *err) { return ENTER(true, goReset(buffer, A(err))); }

int rpcool_call(rpcool_handle buffer, const rpcool_method *method, const void *in, uint32_t flags, int64_t timeout,
                const void **out, rpcool_error *err) {
	return ENTER(method && out, goCall(buffer, A(method), A(in), flags, timeout, A(out), A(err)));
}

int rpcool_close(rpcool_handle handle, rpcool_error *err) { return ENTER(true, goClose(handle, A(err))); }
