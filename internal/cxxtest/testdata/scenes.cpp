// The C++ halves of the tests. A failed check exits with 2, and an Error with 1.
#include <pthread.h>
#include <signal.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cmath>
#include <cstdio>
#include <thread>

#include "stale.hpp"
#include "zoo.hpp"

using namespace go::zoo;
using namespace std::chrono_literals;
using rpcool::Tx;

static_assert(Red == 1 && All == UINT64_MAX && Lowest == INT64_MIN);
static_assert(rpcool::String("a") == std::string_view("a") && std::string_view("a") != rpcool::String("b") && rpcool::String("a") == "a");

#define CHECK(...) ((__VA_ARGS__) ? void() : (fprintf(stderr, "line %d: %s\n", __LINE__, #__VA_ARGS__), _exit(2)))
#define THROWS(want, text, ...)                                                      \
	try {                                                                            \
		__VA_ARGS__;                                                                 \
		CHECK(!"it did not throw");                                                  \
	} catch (const rpcool::Error &e) {                                               \
		fprintf(stderr, "line %d: %d: %s\n", __LINE__, e.code(), e.what());          \
		CHECK(e.code() == want && strstr(e.what(), text));                           \
	}

static void read(rpcool::Pool &pool, const Zoo &z) {
	pool.view([&] {
		const Numbers &n = z.Numbers;
		CHECK(n.B && n.I == -1 && n.R == 0x4e16 && n.U64 == UINT64_MAX && n.P == 9 && n.F32 == 1.5 && n.C128.re == 2);
		CHECK(z.Shapes.Grid[1][2] == 12 && z.Shapes.Gap.B == 13 && z.Shapes.Aligned.X == 14 && z.Names.EOF_ == 15 && z.Names.Gru00f6u00dfe == 16);
		CHECK(z.Born.unix_seconds() == 1700000000 && z.Born.nanoseconds() == 5 && z.Born.utc_offset_seconds() == 3600);
		for (int i = 0; i < 500; i++) {
			std::string name;
			for (int j = 0; j < i % 11; j++) name += "é";
			name += std::to_string(i);
			CHECK(*z.ByName.find(name) == i && *z.Sorted.find(name) == i && z.Nodes.at(i).Value == i);
			CHECK(!z.ByName.find(name + "!") && !z.Sorted.find(name + "!"));
			CHECK(std::next(z.Sorted.lower_bound(name)) == z.Sorted.lower_bound(name + "!"));
			CHECK((*z.ByKey.find({int8_t(i % 100), name, {1, uint32_t(i)}}))->Value == i);
			CHECK(*z.ByBytes.find({uint8_t(i), uint8_t(i >> 8), 7}) == i);
			CHECK(z.Set.find(2 * i) && !z.Set.find(2 * i + 1));
		}
		CHECK(*z.ByName.find("") == -1 && z.ByName.size() == 501 && std::distance(z.ByName.begin(), z.ByName.end()) == 501);
		CHECK(!z.Zoos.find(1) && z.Zoos.begin() == z.Zoos.end());
		rpcool::String last;
		for (auto &[key, value] : z.Sorted) CHECK(std::exchange(last, key) < key && *z.ByName.find(key) == value);
		CHECK(std::distance(z.Sorted.begin(), z.Sorted.end()) == 500);
		CHECK(std::isnan(z.Floats.begin()->key) && z.Floats.find(NAN) && z.Floats.find(-INFINITY) && z.Floats.find(1) && !z.Floats.find(0));
	});
}

static void write(rpcool::Pool &pool, const Zoo &z) {
	const Node *head = pool.update([&](Tx &tx) {
		rpcool::String tags[] = {"a", "", "bc"};
		Node one{1, "one", {tags, 3}, nullptr}, two{2, "two", {}, &one};
		one.Next = &two;
		tx.set(z.Head, tx.clone(one));
		tx.set(z.Born, {rpcool::Time::Clock::time_point(-1500ms)});
		auto lists = tx.make_slice<List>(1);
		lists[0].value = tx.make_slice<List>(2);
		tx.set(z.Shapes.Lists, lists);
		tx.set(z.Shapes.Empties, tx.make_slice<Empty>(1000));
		Loop *loop = tx.make<Loop>();
		tx.set(z.Shapes.Loop, {loop->value = loop});
		return z.Head;
	});
	for (int i = 0; i < 70; i++) pool.update([&](Tx &tx) { tx.append(z.Nodes, {i, std::to_string(i), {}, nullptr}); });
	pool.update([&](Tx &tx) {
		tx.truncate(z.Nodes, 60);
		tx.set(pool.root<Names>("names").EOF_, 3);
	});
	pool.root<std::array<rpcool::Slice<const rpcool::Int *>, 2>>("composed");
	pool.root<rpcool::Slice<List>>("lists");
	auto &hollow = pool.root<rpcool::Slice<std::array<Empty, 2>>>("hollow");
	pool.update([&](Tx &tx) {
		for (int i = 0; i < 9; i++) tx.append(hollow, {});
		tx.truncate(hollow, 7);
		tx.set(*tx.make<std::array<int32_t, 0>>(), {});
	});
	CHECK(hollow.size() == 7);

	// The server checks what it is given against the type that C++ stored.
	rpcool::Conn conn(api, "zoo");
	const Node *leaf = pool.update([](Tx &tx) { return tx.clone(Node{40, "ab", {}, nullptr}); });
	CHECK(*rpcool::Buffer(conn).call(Sum, leaf) == 42 && conn.pool().root(main_root).Head == head);
}

// Go has put the multiples of 3 in the first two.
static void maps(rpcool::Pool &pool, const Zoo &z) {
	pool.update([&](Tx &tx) {
		for (int n = 0; n < 600; n++) {
			int i = n * 7 % 600;
			std::string name = std::to_string(i);
			tx.put(z.ByName, name, i);
			tx.put(z.Sorted, name, i);
			tx.put(z.Set, i, {});
			tx.put(z.Flags, i, {false, false, false, false, false, false, false, false, true});
			tx.put(z.Ranked, i - 300, {i, name, {}, nullptr});
			tx.put(z.Floats, i - 0.5, nullptr);
		}
	});
	auto erase = [&](Tx &tx, int first) {
		for (int i = first; i < 600; i += 2) {
			std::string name = std::to_string(i);
			tx.free(z.Ranked.find(i - 300)->Name);
			CHECK(tx.erase(z.ByName, name) && tx.erase(z.Sorted, name) && tx.erase(z.Set, i) && tx.erase(z.Flags, i));
			CHECK(tx.erase(z.Ranked, i - 300) && tx.erase(z.Floats, i - 0.5) && !tx.erase(z.Set, i) && !tx.erase(z.Sorted, name));
		}
	};
	pool.update([&](Tx &tx) { erase(tx, 1); });
	THROWS(RPCOOL_E_BAD_POINTER, "", pool.update([&](Tx &tx) {
		erase(tx, 0);
		THROWS(RPCOOL_E_BAD_POINTER, "", tx.put(z.Floats, 1, reinterpret_cast<const Node *>(8)));
	}));
	// The commit sees a pointer in a node only if the node has the map's true type.
	THROWS(RPCOOL_E_BAD_POINTER, "value.Name", pool.update([&](Tx &tx) { tx.set(z.Ranked.find(0)->Name, "literal"); }));
	pool.update([&](Tx &tx) {
		Key key{};
		CHECK(rpcool_map_delete(tx.handle(), &zoo_Map_Key_ptr_Node_type, &z.ByKey, &key, nullptr, nullptr) == RPCOOL_E_UNSUPPORTED);
		CHECK(rpcool_map_delete(tx.handle(), &zoo_Node_type, &z.ByKey, &key, nullptr, nullptr) == RPCOOL_E_INVALID);
	});
}

static void free_all(rpcool::Pool &pool, const Zoo &z) {
	pool.update([&](Tx &tx) {
		rpcool::String tags[] = {"a", "b"};
		Node last{2, "last", {tags, 2}, nullptr};
		tx.set(z.Head, tx.clone(Node{1, "first", {}, &last}));
		for (int i = 0; i < 9; i++) tx.append(z.Nodes, {i, "name", {}, nullptr});
	});
	pool.update([&](Tx &tx) {
		tx.free_all(std::exchange(tx.edit(z.Head), nullptr));
		tx.free_all(std::exchange(tx.edit(z.Owner), nullptr));
		for (const Node &n : z.Nodes) tx.free(n.Name);
		tx.truncate(z.Nodes, 0);
	});
}

static void failures(rpcool::Pool &pool, const Zoo &z) {
	auto change = [&](auto more) {
		pool.update([&](Tx &tx) {
			tx.set(z.Count, 1);
			tx.set(z.Head, tx.make<Node>());
			more(tx);
		});
	};
	try {
		change([&](Tx &) { pool.view([&] { pool.update([](Tx &) { throw 42; }); }); });
		CHECK(false);
	} catch (int thrown) {
		CHECK(thrown == 42 && z.Count == 0 && !z.Head);
	}
	THROWS(RPCOOL_E_ABORTED, "within it", change([&](Tx &) {
		try {
			pool.update([](Tx &) { throw 42; });
		} catch (int) {
		}
	}));
	static Node global;
	Node local{};
	THROWS(RPCOOL_E_BAD_POINTER, "Zoo.Head", change([&](Tx &tx) { tx.set(z.Head, &global); }));
	THROWS(RPCOOL_E_BAD_POINTER, "Node.Next", change([&](Tx &tx) { tx.edit(*z.Head).Next = &local; }));
	THROWS(RPCOOL_E_BAD_POINTER, "program's own memory", change([&](Tx &tx) { tx.edit(*z.Head).Name = "literal"; }));
	THROWS(RPCOOL_E_BAD_POINTER, "Zoo.Head", change([&](Tx &tx) { tx.free(z.Head); }));
	THROWS(RPCOOL_E_BAD_POINTER, "a nested update", change([&](Tx &tx) { tx.edit(local); }));
	THROWS(RPCOOL_E_NOT_FOUND, "RPCOOL_CREATE", rpcool::Pool(api, "absent"));
	THROWS(RPCOOL_E_BAD_POINTER, "not in the pool", change([&](Tx &tx) { THROWS(RPCOOL_E_BAD_POINTER, "", tx.edit(local)); }));
	THROWS(RPCOOL_E_FULL, "", change([&](Tx &tx) { tx.make_slice<Node>(1ull << 32); }));
	THROWS(RPCOOL_E_BUSY, "close it after", change([&](Tx &) { pool.close(); }));
	THROWS(RPCOOL_E_UNSUPPORTED, "View", pool.view([&] { pool.update([](Tx &) {}); }));
	THROWS(RPCOOL_E_TYPE_MISMATCH, "Node.Value", pool.root<Node>("main"));
	THROWS(RPCOOL_E_BAD_NAME, "NUL", pool.root<Node>(std::string("main\0x", 6)));
	pool.update([&](Tx &tx) {
		std::thread([&] {
			THROWS(RPCOOL_E_INVALID, "another thread", tx.edit(z.Count));
			THROWS(RPCOOL_E_INVALID, "another thread", tx.make<Node>());
			THROWS(RPCOOL_E_TIMEOUT, "", pool.view([] {}, 5ms));
		}).join();
	});
	rpcool::Pool reader(api, "zoo", {RPCOOL_READ_ONLY});
	THROWS(RPCOOL_E_DENIED, "", reader.update([](Tx &) {}));
	THROWS(RPCOOL_E_NOT_FOUND, "no root", reader.root<Node>("absent"));
	rpcool::Pool moved = std::move(reader);
	moved.close();
	THROWS(RPCOOL_E_CLOSED, "", moved.view([] {}));

	if (pid_t child = fork(); child == 0) {
		THROWS(RPCOOL_E_UNSUPPORTED, "fork", pool.view([] {}));
		_exit(0);
	} else {
		int status;
		CHECK(waitpid(child, &status, 0) == child && status == 0);
	}
}

static void kept(rpcool::Pool &pool, const Zoo &z) {
	int64_t *count;
	pool.update([&](Tx &tx) { count = &tx.edit(z.Count); });
	THROWS(RPCOOL_E_UNLOGGED, "Count", pool.update([&](Tx &) { *count = 1; }));
}

static void calls() {
	THROWS(RPCOOL_E_UNKNOWN_CHANNEL, "nobody", rpcool::Conn(api, "nobody"));
	rpcool::Conn conn(api, "zoo");
	rpcool::Buffer buf(conn, 16 << 10);
	Node *in = buf.make<Node>();
	in->Value = 5;
	in->Name = buf.string("abc");
	CHECK(*buf.call(Sum, in) == 8 && *buf.call(Sum, nullptr) == 0);
	Node tail{1, "x", {}, nullptr};
	for (int i = 0; i < 1000; i++) CHECK(*buf.invoke(Sum, {i, "name", {}, &tail}) == i + 6); // more than the buffer holds
	const uint8_t bytes[] = {1, 0, 2};
	CHECK(buf.invoke(Echo, {bytes, 3})->at(2) == 2);

	// The argument of invoke may use what the reset discards.
	const std::string_view text = "longer than the slice that points to it";
	buf.reset();
	auto *echo = buf.invoke(Echo, {reinterpret_cast<const uint8_t *>(buf.string(text).data()), text.size()});
	for (int i = 0; i < 1000; i++, echo = buf.invoke(Echo, *echo)) CHECK(echo->size() == text.size() && !memcmp(echo->data(), text.data(), text.size()));
	buf.reset();
	CHECK(*buf.invoke(Sum, {100, "", {}, buf.clone(tail)}) == 102);

	in = buf.make<Node>();
	in->Next = &tail;
	THROWS(RPCOOL_E_BAD_POINTER, "Node.Next", buf.call(Sum, in));
	THROWS(RPCOOL_E_PANIC, "", buf.call(Fail, nullptr));
	THROWS(RPCOOL_E_UNKNOWN_METHOD, "Absent", buf.invoke(Absent, {}));
	THROWS(RPCOOL_E_TIMEOUT, "", buf.invoke(Wait, {}, 5ms));
	THROWS(RPCOOL_E_FULL, "", buf.make_slice<Node>(1000));
	try {
		buf.invoke(Fail, std::string(5000, 'x'));
		CHECK(false);
	} catch (const rpcool::Error &e) {
		CHECK(e.code() == RPCOOL_E_OTHER && e.status() == 77 && e.what() == std::string(2039, 'x'));
	}
	rpcool::Reader pool = conn.pool();
	THROWS(RPCOOL_E_BUSY, "", pool.view([&] { conn.close(); }));
	conn.close();
	THROWS(RPCOOL_E_CLOSED, "", buf.invoke(Sum, {}));
	THROWS(RPCOOL_E_CLOSED, "", pool.view([] {}));
}

static void threads(rpcool::Pool &pool, const Zoo &z) {
	rpcool::Conn conn(api, "zoo");
	std::thread all[4];
	for (auto &t : all) t = std::thread([&] {
		rpcool::Buffer buf(conn);
		for (int i = 0; i < 50; i++) pool.update_parallel([&](Tx &tx) {
			tx.lock(z.Lock);
			int64_t count = z.Count;
			tx.set(z.Count, *buf.invoke(Sum, {count, "1", {}, nullptr}));
		});
	});
	for (auto &t : all) t.join();
}

static std::atomic<int> alarms;

static void signals() {
	// Plain handlers, which must not run on a goroutine's stack.
	signal(SIGALRM, [](int) {
		stack_t stack;
		CHECK(sigaltstack(nullptr, &stack) == 0 && stack.ss_flags & SS_ONSTACK);
		alarms++;
	});
	signal(SIGSEGV, [](int) { _exit(alarms >= 200 ? 0 : 3); });
	rpcool::Conn conn(api, "zoo");
	rpcool::Buffer buf(conn);
	itimerval often{{0, 500}, {0, 500}}, never{};
	setitimer(ITIMER_REAL, &often, nullptr);
	while (alarms < 200) CHECK(*buf.invoke(Sum, {7, "", {}, nullptr}) == 7);
	setitimer(ITIMER_REAL, &never, nullptr);

	// If any thread of Go's took this, it would end the program.
	sigset_t term, old;
	int got;
	sigemptyset(&term);
	sigaddset(&term, SIGTERM);
	pthread_sigmask(SIG_BLOCK, &term, &old);
	kill(getpid(), SIGTERM);
	CHECK(!sigismember(&old, SIGTERM) && sigwait(&term, &got) == 0);

	conn.pool().view([] { return *static_cast<volatile int *>(nullptr); });
	CHECK(false);
}

int main(int, char **argv) try {
	std::string scene = argv[1];
	if (scene == "stale-open") return rpcool::Pool(go::stale::api, "zoo"), 0;
	if (scene == "stale-dial") return rpcool::Conn(go::stale::api, "zoo"), 0;
	if (scene == "dial") return rpcool::Conn(api, "zoo"), 0;
	if (scene == "calls") return calls(), 0;
	if (scene == "signals") return signals(), 0;
	rpcool::Pool pool(api, "zoo");
	const Zoo &z = pool.root(main_root);
	if (scene == "read") read(pool, z);
	else if (scene == "write") write(pool, z);
	else if (scene == "maps") maps(pool, z);
	else if (scene == "kept") kept(pool, z);
	else if (scene == "free") free_all(pool, z);
	else if (scene == "failures") failures(pool, z);
	else if (scene == "threads") threads(pool, z);
	else CHECK(false);
} catch (const rpcool::Error &e) {
	printf("%d: %s\n", e.code(), e.what());
	return 1;
}
