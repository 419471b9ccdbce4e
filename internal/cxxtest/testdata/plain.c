// The C interface alone, in a program that is no PIE, with the mistakes that C allows.
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "stale.h"
#include "zoo.h"

static_assert(zoo_Red == 1 && zoo_SIGINT == 2 && zoo_Debug == -4, "constants");

static rpcool_error err;
static const zoo_Zoo *z;
static rpcool_handle ended;

#define CHECK(ok) ((ok) ? (void)0 : (fprintf(stderr, "line %d: %s; last error: %s\n", __LINE__, #ok, err.message), exit(2)))

static int add_head(rpcool_handle tx, void *result) {
	void *node, *name, *head;
	CHECK(rpcool_new(tx, &zoo_Node_type, 1, &node, &err) == 0 && rpcool_new(tx, &rpcool_byte_type, 6, &name, &err) == 0);
	((zoo_Node *)node)->Name = (rpcool_string){memcpy(name, "from C", 6), 6};
	CHECK(rpcool_log(tx, &z->Head, sizeof z->Head, &head, &err) == 0);
	*(const zoo_Node **)head = node;
	ended = tx;
	return *(int *)result;
}

int main(void) {
	rpcool_handle pool, conn, buf;
	const void *out;
	void *made;
	CHECK(zoo_All == UINT64_MAX && zoo_Lowest == INT64_MIN);
	CHECK(EINVAL == 22); // the header hid that macro only for a while
	CHECK(rpcool_open(&zoo_api, NULL, "zoo", 0, 0, 0, &pool, &err) == 0);
	CHECK(rpcool_root_get(pool, &zoo_main_root, 0, &out, &err) == 0);
	z = out;
	CHECK(z->Numbers.C128.im == 3 && z->Shapes.Grid[1][2] == 12 && z->Shapes.Gap.B == 13 && z->Nodes.items.data[499].Value == 499);
	CHECK(zoo_Map_string_int64_find(&z->ByName, &(rpcool_string){"11", 2})->value == 11);
	CHECK(zoo_Map_string_int64_find(&z->ByName, &(rpcool_string){"12", 2}) == NULL);
	CHECK(rpcool_update(pool, 0, 0, add_head, &(int){1}, &err) == RPCOOL_E_ABORTED && z->Head == NULL);
	CHECK(rpcool_update(pool, 0, 0, add_head, &(int){0}, &err) == 0);

	CHECK(rpcool_dial(&zoo_api, NULL, "zoo", 0, 0, &conn, &err) == 0 && rpcool_buffer(conn, 4096, &buf, &err) == 0);
	CHECK(rpcool_call(buf, &zoo_Sum, z->Head, 0, 0, &out, &err) == 0 && *(const int64_t *)out == 6);

	// One address, and three methods.
	rpcool_method method = zoo_Sum;
	CHECK(rpcool_call(buf, &method, NULL, 0, 0, &out, &err) == 0);
	method.name = "Summer";
	CHECK(rpcool_call(buf, &method, NULL, 0, 0, &out, &err) == RPCOOL_E_UNKNOWN_METHOD);
	CHECK(rpcool_call(buf, (method = zoo_Sum, &method), NULL, 0, 0, &out, &err) == 0);
	method = stale_Sum;
	CHECK(rpcool_call(buf, &method, NULL, 0, 0, &out, &err) == RPCOOL_E_TYPE_MISMATCH && strstr(err.message, "Node.Value"));

	CHECK(rpcool_log(ended, z, 8, &made, &err) == RPCOOL_E_CLOSED);
	CHECK(rpcool_log(pool, z, 8, &made, &err) == RPCOOL_E_INVALID);
	CHECK(rpcool_reset(0, NULL) == RPCOOL_E_CLOSED);
	CHECK(rpcool_open(NULL, NULL, NULL, 0, 0, 0, &pool, &err) == RPCOOL_E_INVALID);
	CHECK(rpcool_open(NULL, NULL, "zoo", 64, 0, 0, &pool, &err) == RPCOOL_E_INVALID);
	CHECK(rpcool_open(NULL, NULL, "none", 0, 0, 0, &pool, &err) == RPCOOL_E_NOT_FOUND);
	CHECK(rpcool_root_get(pool, &(rpcool_root){"", &zoo_Node_type}, 0, &out, &err) == RPCOOL_E_BAD_NAME);
	CHECK(rpcool_new(buf, &zoo_Node_type, SIZE_MAX, &made, &err) == RPCOOL_E_FULL);
	CHECK(rpcool_buffer(conn, SIZE_MAX, &buf, &err) != 0);
	CHECK(rpcool_call(buf, &zoo_Sum, (void *)8, 0, 0, &out, &err) == RPCOOL_E_BAD_POINTER);
	CHECK(rpcool_call(buf, &zoo_Sum, (void *)0x8000, 0, 0, &out, &err) == RPCOOL_E_BAD_POINTER);

	rpcool_type type = zoo_Node_type;
	type.fingerprint++;
	CHECK(rpcool_new(buf, &type, 1, &made, &err) == RPCOOL_E_TYPE_MISMATCH);
	type = (rpcool_type){RPCOOL_POINTER, 0, &type, NULL, 0, 0};
	CHECK(rpcool_new(buf, &type, 1, &made, &err) == RPCOOL_E_INVALID);
	type.kind = 21;
	CHECK(rpcool_new(buf, &type, 1, &made, &err) == RPCOOL_E_INVALID);

	CHECK(rpcool_close(conn, &err) == 0 && rpcool_reset(buf, &err) == RPCOOL_E_CLOSED && rpcool_close(buf, &err) == 0);
	CHECK(rpcool_close(pool, &err) == 0 && rpcool_close(pool, &err) == RPCOOL_E_CLOSED);
}
