// Each marked line must fail to compile, and no other.
#include "zoo.hpp"

using namespace go::zoo;

void outside(rpcool::Pool &pool, rpcool::Buffer &buf) {
	auto &z = pool.root(main_root);
	z.Count = 1;                         // refused
	z.Head = nullptr;                    // refused
	z.Head->Next->Value = 1;             // refused
	z.Head->Name.data()[0] = 'x';        // refused
	z.Head->Tags[0] = "x";               // refused
	z.Shapes.Grid[0][0] = 1;             // refused
	z.Shapes.Rows[0][0].Value = 1;       // refused
	(*z.Shapes.Deep)->Value = 1;         // refused
	z.Nodes[0].Value = 1;                // refused
	*z.ByName.find("a") = 1;             // refused
	(*z.ByKey.find({}))->Value = 1;      // refused
	*z.Sorted.find("a") = 1;             // refused
	for (auto &e : z.ByName) e.value++;  // refused
	for (auto &e : z.Sorted) e.value++;  // refused
	for (auto &n : z.Nodes) n.Value++;   // refused
	Node copy = *z.Head;
	copy.Value = 1;
	copy.Next->Value = 1;                // refused
	copy.Tags[0] = "x";                  // refused
	pool.view([&] { z.Count++; });       // refused
	buf.call(Sum, &copy)[0] = 1;         // refused
	buf.call(Sum, &z);                   // refused
	rpcool::Tx forged(1);                // refused
	pool.update([&](rpcool::Tx &tx) {
		tx.edit(z).Count = 1;
		tx.edit(*z.Head).Value = 1;
		z.Count = 1;                     // refused
		tx.edit(z).Head->Value = 1;      // refused
		tx.put(z.ByName, "a", 1);
		tx.put(z.ByKey, {}, nullptr);    // refused
		rpcool::Tx kept = tx;            // refused
	});
	pool.update([](rpcool::Tx &tx) { return tx.make<Node>(); }); // refused
	pool.update([&](rpcool::Tx &tx) { return tx.edit_elements(z.Nodes); }); // refused
	pool.update([](rpcool::Tx &tx) { return tx.clone(Node{}); });
}

int throws(rpcool_handle, void *);
rpcool_body body = throws; // refused
