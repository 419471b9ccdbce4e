// Each marked line must fail to compile, and no other.
#include "zoo.h"

void outside(const zoo_Zoo *z) {
	z->Count = 1;                      // refused
	z->Head->Next->Value = 1;          // refused
	z->Head->Name.data[0] = 'x';       // refused
	z->Nodes.items.data[0].Value = 1;  // refused
	z->Shapes.Kids->value[0].Gap.A = 1; // refused
	zoo_Node copy = *z->Head;
	copy.Value = 1;
	copy.Next->Value = 1;              // refused
}
