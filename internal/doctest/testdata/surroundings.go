// Package manual is what the manual's blocks of Go take for granted. The names that its
// prose mentions are looked up in these imports too.
package manual

import (
	"context"
	"io"
	"time"

	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/grpc"

	"example.com/rpcool/daemon"
	"example.com/rpcool/examples/kvcache/kv"
	"example.com/rpcool/heap"
	"example.com/rpcool/orchestrator"
	"example.com/rpcool/pm"
	"example.com/rpcool/pm/fams"
	"example.com/rpcool/rdma"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/grpcshm"
	"example.com/rpcool/rpcool/rpcooltest"
	"example.com/rpcool/sandbox"
	"example.com/rpcool/seal"
)

type (
	Query   struct{}
	Event   struct{}
	Row     struct{}
	Account struct{ Balance int64 }
	BankV1  struct{ Accounts []Account }
	Bank    struct {
		Accounts []Account
		Currency string
	}
	Doc struct {
		Title string
		Views int
	}
)

var (
	ctx        context.Context
	err        error
	name       string
	srv        *rpcool.Server
	conn       *rpcool.Conn
	pool       *pm.Pool
	tx         *pm.Tx
	account    *Account
	propagator propagation.TextMapPropagator
	root       *struct {
		A, B pm.Shared[Doc]
		W    pm.Weak[Doc]
		Hits int
	}
)

// These stand for a generated gRPC package, and a service of it.
var (
	pb struct {
		RegisterCartServer func(grpc.ServiceRegistrar, cartService)
		NewCartClient      func(grpc.ClientConnInterface) cartService
	}
	cart cartService
)

type cartService struct{}
