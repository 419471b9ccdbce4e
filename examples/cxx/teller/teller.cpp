// teller calls the Go banker's methods, and changes its pool directly. See ../README.md.
#include <charconv>
#include <iostream>
#include <vector>

#include "bank.hpp"

namespace bank = go::bank;

static int64_t parse_cents(const std::string &text) {
	int64_t cents = 0;
	auto [end, failure] = std::from_chars(text.data(), text.data() + text.size(), cents);
	if (failure != std::errc() || end != text.data() + text.size() || cents < 0) throw std::invalid_argument(text + " is no number of cents");
	return cents;
}

static const bank::Account &account(const bank::Bank &root, const std::string &owner) {
	auto found = root.Accounts.find(owner);
	if (!found) throw std::invalid_argument(owner + " has no account");
	return **found;
}

// With pause, it waits for a line while the money is in neither account: kill it there.
static void pay(const std::string &from, const std::string &to, int64_t cents, bool pause) {
	rpcool::Pool pool(bank::api, "bank");
	const bank::Bank &root = pool.root(bank::main_root);
	pool.update([&](rpcool::Tx &tx) {
		const bank::Account &payer = account(root, from);
		tx.edit(payer).Cents -= cents;
		if (payer.Cents < 0) throw std::range_error(from + " has too little"); // rolls back
		if (pause) {
			std::cout << "withdrawn; press Enter to go on" << std::endl;
			std::cin.get();
		}
		const bank::Account &payee = account(root, to);
		if (payee.Cents > INT64_MAX - cents) throw std::range_error(to + " has too much");
		tx.set(payee.Cents, payee.Cents + cents);
		tx.append(root.Journal, {&payer, &payee, cents, {std::chrono::system_clock::now()}});
	});
}

static void list() {
	rpcool::Pool pool(bank::api, "bank", {RPCOOL_READ_ONLY});
	const bank::Bank &root = pool.root(bank::main_root);
	pool.view([&] {
		for (const auto &item : root.Accounts) std::cout << item.key << ' ' << item.value->Cents << '\n';
		for (const bank::Transfer &t : root.Journal) std::cout << t.From->Owner << " paid " << t.To->Owner << ' ' << t.Cents << '\n';
	});
}

static void open_account(const std::string &owner, int64_t cents) {
	rpcool::Conn conn(bank::api, "bank");
	rpcool::Buffer buf(conn);
	const bank::Account *opened = buf.invoke(bank::Open, {owner, cents}); // it is in the pool
	conn.pool().view([&] { std::cout << "opened " << opened->Owner << '\n'; });
}

static void audit() {
	rpcool::Conn conn(bank::api, "bank");
	rpcool::Buffer buf(conn);
	const bank::Totals *t = buf.call(bank::Audit, nullptr, std::chrono::seconds(30));
	std::cout << "accounts " << t->Accounts << ", transfers " << t->Transfers << ", cents " << t->Cents << '\n';
}

int main(int argc, char **argv) try {
	std::vector<std::string> args(argv + 1, argv + argc);
	auto is = [&](const char *command, size_t words) { return args.size() == words && args[0] == command; };
	if (is("open", 3)) open_account(args[1], parse_cents(args[2]));
	else if (is("pay", 4) || (is("pay", 5) && args[4] == "--pause")) pay(args[1], args[2], parse_cents(args[3]), args.size() == 5);
	else if (is("list", 1)) list();
	else if (is("audit", 1)) audit();
	else throw std::invalid_argument("usage: teller open OWNER CENTS | pay FROM TO CENTS [--pause] | list | audit");
} catch (const std::exception &e) {
	std::cerr << "teller: " << e.what() << '\n';
	return 1;
}
