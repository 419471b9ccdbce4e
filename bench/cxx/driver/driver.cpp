// The C++ half of the benchmark. It prints a line for each turn: a contender and its nanoseconds.
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>

#include "shared.hpp"

using go::shared::Node;

static void check(bool ok, const char *what) {
	if (!ok) throw std::runtime_error(what);
}

template <class F> static void turn(const std::string &name, uint64_t operations, F work) {
	auto began = std::chrono::steady_clock::now();
	work();
	printf("%s %f\n", name.c_str(), std::chrono::duration<double, std::nano>(std::chrono::steady_clock::now() - began).count() / operations);
}

static uint64_t key(uint64_t i) { return rpcool_mix(i); }

static const Node *const &place(const Node *const &link, uint64_t key) { return link ? place(key < link->Key ? link->Left : link->Right, key) : link; }

// One copy of this code reads both trees.
__attribute__((noipa)) static uint64_t search(const Node *tree, uint64_t nodes, uint64_t first, uint64_t searches) {
	uint64_t found = 0;
	for (uint64_t i = first; i < first + searches; i++) {
		uint64_t wanted = key(key(i) % nodes);
		const Node *n = tree;
		while (n && n->Key != wanted) n = wanted < n->Key ? n->Left : n->Right;
		found += n != nullptr;
	}
	return found;
}

static void reading(const std::string &size, uint64_t nodes, int rounds, uint64_t searches) {
	rpcool::Pool pool(go::shared::api, size, {RPCOOL_CREATE});
	const Node *const &pooled = pool.root(go::shared::tree_root), *plain = nullptr;
	pool.update([&](rpcool::Tx &tx) {
		for (uint64_t i = 0; i < nodes; i++) tx.set(place(pooled, key(i)), tx.clone(Node{key(i), nullptr, nullptr}));
	});
	for (uint64_t i = 0; i < nodes; i++) {
		Node *n = static_cast<Node *>(malloc(sizeof(Node)));
		check(n, "malloc failed");
		*n = {key(i), nullptr, nullptr};
		const_cast<const Node *&>(place(plain, key(i))) = n;
	}
	constexpr uint64_t batch = 1000; // of searches in a view
	auto in_pool = [&] {
		for (uint64_t i = 0; i < searches; i += batch) check(pool.view([&] { return search(pooled, nodes, i, batch); }) == batch, "a key is missing");
	};
	auto in_malloc = [&] {
		for (uint64_t i = 0; i < searches; i += batch) check(search(plain, nodes, i, batch) == batch, "a key is missing");
	};
	for (int i = 0; i < rounds; i++) {
		in_pool();
		turn("pool/" + size, searches, in_pool);
		in_malloc();
		turn("malloc/" + size, searches, in_malloc);
	}
	turn("view", searches, [&] {
		for (uint64_t i = 0; i < searches; i++) pool.view([] {});
	});
}

static void calling(int rounds, uint64_t calls, int peer) {
	rpcool::Conn conn(go::shared::api, "next", {RPCOOL_WAIT_FOR_SERVER});
	rpcool::Buffer buf(conn);
	auto by_call = [&] {
		for (uint64_t i = 0; i < calls; i++) check(*buf.invoke(go::shared::Next, i) == i + 1, "a wrong reply");
	};
	uint64_t trips = calls / 20;
	auto by_socket = [&] {
		for (uint64_t i = 0, n; i < trips; i++) check(write(peer, &i, 8) == 8 && read(peer, &n, 8) == 8 && n == i + 1, "a wrong reply");
	};
	by_call();
	by_socket();
	for (int i = 0; i < rounds; i++) {
		turn("call", calls, by_call);
		turn("socket", trips, by_socket);
	}
}

int main(int argc, char **argv) try {
	check(argc == 4, "usage: driver ROUNDS NODES OPERATIONS");
	int rounds = std::stoi(argv[1]), ends[2];
	uint64_t nodes = std::stoull(argv[2]), operations = std::stoull(argv[3]);

	check(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0, "socketpair failed");
	pid_t child = fork();
	check(child >= 0, "fork failed");
	close(ends[child != 0]);
	if (child == 0) {
		for (uint64_t n; read(ends[1], &n, 8) == 8 && (n++, write(ends[1], &n, 8) == 8);) {
		}
		_exit(0);
	}
	calling(rounds, operations, ends[0]);
	close(ends[0]);
	waitpid(child, nullptr, 0);

	reading("small", 1000, rounds, operations * 4);
	reading("large", nodes, rounds, operations);
} catch (const std::exception &e) {
	fprintf(stderr, "driver: %s\n", e.what());
	return 1;
}
