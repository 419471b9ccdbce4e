package other

type Node struct{ Weight float32 }
