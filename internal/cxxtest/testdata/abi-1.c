// What programs that were built for ABI 1 rely on. It may be added to, and never changed.
#include <rpcool.h>

#define IS(value, want) static_assert((value) == (want), #value)
#define AT(type, field, offset, kind) IS(offsetof(type, field), offset); IS(_Generic(&((type *)0)->field, kind: 1, default: 0), 1)

IS(RPCOOL_ABI, 1);
IS(RPCOOL_MAX_VALUE_BYTES, 64);
IS(RPCOOL_OK, 0); IS(RPCOOL_E_NO_DAEMON, 1); IS(RPCOOL_E_VERSION, 2); IS(RPCOOL_E_PROTOCOL, 3);
IS(RPCOOL_E_BAD_NAME, 4); IS(RPCOOL_E_NAME_TAKEN, 5); IS(RPCOOL_E_UNKNOWN_CHANNEL, 6); IS(RPCOOL_E_DENIED, 7);
IS(RPCOOL_E_LIMIT, 8); IS(RPCOOL_E_WINDOW, 9); IS(RPCOOL_E_CLOSED, 10); IS(RPCOOL_E_PEER_GONE, 11);
IS(RPCOOL_E_SHUTTING_DOWN, 12); IS(RPCOOL_E_BUSY, 13); IS(RPCOOL_E_UNKNOWN_METHOD, 14); IS(RPCOOL_E_TYPE_MISMATCH, 15);
IS(RPCOOL_E_UNSHAREABLE, 16); IS(RPCOOL_E_BAD_POINTER, 17); IS(RPCOOL_E_FULL, 18); IS(RPCOOL_E_PANIC, 19);
IS(RPCOOL_E_UNSUPPORTED, 20); IS(RPCOOL_E_NOT_FOUND, 21); IS(RPCOOL_E_DAMAGED, 22); IS(RPCOOL_E_STORAGE, 23);
IS(RPCOOL_E_UNSEALED, 24); IS(RPCOOL_E_NO_CLUSTER, 25); IS(RPCOOL_E_QUOTA, 26); IS(RPCOOL_E_UNLOGGED, 27);
IS(RPCOOL_E_FREED, 28); IS(RPCOOL_E_OTHER, 256); IS(RPCOOL_E_TIMEOUT, 257); IS(RPCOOL_E_ABORTED, 258);
IS(RPCOOL_E_INVALID, 259);
IS(RPCOOL_SCHEMA, 0); IS(RPCOOL_BOOL, 1); IS(RPCOOL_INT, 2); IS(RPCOOL_INT8, 3);
IS(RPCOOL_INT16, 4); IS(RPCOOL_INT32, 5); IS(RPCOOL_INT64, 6); IS(RPCOOL_UINT, 7);
IS(RPCOOL_UINT8, 8); IS(RPCOOL_UINT16, 9); IS(RPCOOL_UINT32, 10); IS(RPCOOL_UINT64, 11);
IS(RPCOOL_UINTPTR, 12); IS(RPCOOL_FLOAT32, 13); IS(RPCOOL_FLOAT64, 14); IS(RPCOOL_COMPLEX64, 15);
IS(RPCOOL_COMPLEX128, 16); IS(RPCOOL_ARRAY, 17); IS(RPCOOL_POINTER, 22); IS(RPCOOL_SLICE, 23);
IS(RPCOOL_STRING, 24);
IS(RPCOOL_CREATE, 1); IS(RPCOOL_READ_ONLY, 2); IS(RPCOOL_IN_POD, 4);
IS(RPCOOL_PARALLEL, 1);
IS(RPCOOL_WAIT_FOR_SERVER, 1);
IS(RPCOOL_RESET, 1);

IS(sizeof(rpcool_error), 2048);
AT(rpcool_error, code, 0, int32_t *);
AT(rpcool_error, status, 4, uint32_t *);
AT(rpcool_error, message, 8, char (*)[2040]);
IS(sizeof(rpcool_string), 16);
AT(rpcool_string, data, 0, const char **);
AT(rpcool_string, len, 8, int64_t *);
IS(sizeof(rpcool_complex64), 8);
AT(rpcool_complex64, re, 0, float *);
AT(rpcool_complex64, im, 4, float *);
IS(sizeof(rpcool_complex128), 16);
AT(rpcool_complex128, re, 0, double *);
AT(rpcool_complex128, im, 8, double *);
IS(sizeof(rpcool_part), 32);
AT(rpcool_part, owner, 0, const char **);
AT(rpcool_part, field, 8, const char **);
AT(rpcool_part, shape, 16, const char **);
AT(rpcool_part, index, 24, uint64_t *);
IS(sizeof(rpcool_type), 48);
AT(rpcool_type, kind, 0, uint64_t *);
AT(rpcool_type, count, 8, uint64_t *);
AT(rpcool_type, elem, 16, const rpcool_type **);
AT(rpcool_type, parts, 24, const rpcool_part **);
AT(rpcool_type, size, 32, uint64_t *);
AT(rpcool_type, fingerprint, 40, uint64_t *);
IS(sizeof(rpcool_root), 16);
AT(rpcool_root, name, 0, const char **);
AT(rpcool_root, type, 8, const rpcool_type **);
IS(sizeof(rpcool_method), 24);
AT(rpcool_method, name, 0, const char **);
AT(rpcool_method, in, 8, const rpcool_type **);
AT(rpcool_method, out, 16, const rpcool_type **);
IS(sizeof(rpcool_api), 32);
AT(rpcool_api, roots, 0, const rpcool_root *const **);
AT(rpcool_api, root_count, 8, uint64_t *);
AT(rpcool_api, methods, 16, const rpcool_method *const **);
AT(rpcool_api, method_count, 24, uint64_t *);
IS(sizeof(rpcool_piece), 16);
AT(rpcool_piece, off, 0, uint64_t *);
AT(rpcool_piece, size, 8, uint64_t *);
IS(sizeof(rpcool_key), 32);
AT(rpcool_key, pieces, 0, const rpcool_piece **);
AT(rpcool_key, count, 8, uint64_t *);
AT(rpcool_key, off, 16, uint64_t *);
AT(rpcool_key, entry_size, 24, uint64_t *);

// Each must agree with its declaration in the header.
typedef uint64_t rpcool_handle;
typedef int (*rpcool_body)(rpcool_handle tx, void *arg);
int rpcool_open(const rpcool_api *api, const char *socket_path, const char *name, uint32_t flags, int64_t max_bytes, int64_t timeout, rpcool_handle *pool, rpcool_error *err) { return 0; }
int rpcool_root_get(rpcool_handle pool, const rpcool_root *root, int64_t timeout, const void **out, rpcool_error *err) { return 0; }
int rpcool_view(rpcool_handle pool, int64_t timeout, rpcool_body body, void *arg, rpcool_error *err) { return 0; }
int rpcool_update(rpcool_handle pool, uint32_t flags, int64_t timeout, rpcool_body body, void *arg, rpcool_error *err) { return 0; }
int rpcool_log(rpcool_handle tx, const void *p, size_t size, void **out, rpcool_error *err) { return 0; }
int rpcool_lock(rpcool_handle tx, const void *const *mutexes, size_t n, rpcool_error *err) { return 0; }
int rpcool_new(rpcool_handle allocator, const rpcool_type *type, size_t n, void **out, rpcool_error *err) { return 0; }
int rpcool_clone(rpcool_handle allocator, const rpcool_type *type, const void *p, const void **out, rpcool_error *err) { return 0; }
int rpcool_free(rpcool_handle tx, const rpcool_type *type, const void *p, rpcool_error *err) { return 0; }
int rpcool_map_put(rpcool_handle tx, const rpcool_type *type, const void *map, const void *key, const void *value, rpcool_error *err) { return 0; }
int rpcool_map_delete(rpcool_handle tx, const rpcool_type *type, const void *map, const void *key, bool *found, rpcool_error *err) { return 0; }
int rpcool_dial(const rpcool_api *api, const char *socket_path, const char *name, uint32_t flags, int64_t timeout, rpcool_handle *conn, rpcool_error *err) { return 0; }
int rpcool_conn_pool(rpcool_handle conn, rpcool_handle *pool, rpcool_error *err) { return 0; }
int rpcool_buffer(rpcool_handle conn, size_t size, rpcool_handle *buffer, rpcool_error *err) { return 0; }
int rpcool_reset(rpcool_handle buffer, rpcool_error *err) { return 0; }
int rpcool_call(rpcool_handle buffer, const rpcool_method *method, const void *in, uint32_t flags, int64_t timeout, const void **out, rpcool_error *err) { return 0; }
int rpcool_close(rpcool_handle handle, rpcool_error *err) { return 0; }
