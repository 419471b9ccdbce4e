package main

import (
	"context"
	"errors"
	"math"
	"net"
	"path/filepath"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"example.com/rpcool/bench/cooldb/pb"
	"example.com/rpcool/bench/internal/tunedgrpc"
	"example.com/rpcool/examples/cooldb/store"
)

func grpcSocket(dir string) string { return filepath.Join(dir, "grpc") }

// The kinds of a message.
const (
	scalar uint32 = iota
	array
	object
)

func kindOf(v *store.Value) uint32 {
	switch {
	case v.Container == nil:
		return scalar
	case v.IsObject:
		return object
	}
	return array
}

// converter turns trees into messages and back. It shares their strings, and
// reuses its nodes, so that once warm it allocates nothing. A result lasts until the next.
type converter struct {
	messages   slab[pb.Value]
	pointers   slab[*pb.Value]
	values     slab[store.Value]
	containers slab[store.Container]
	wrappers   slab[pb.Document]
	list       pb.Documents
	docs       []store.Document
}

type slab[T any] struct {
	items []T
	used  int
}

func (s *slab[T]) take(n int) []T {
	if s.used+n > len(s.items) {
		s.items, s.used = make([]T, 2*len(s.items)+n), 0
	}
	s.used += n
	return s.items[s.used-n : s.used]
}

func (c *converter) toProto(docs []store.Document) *pb.Documents {
	c.messages.used, c.pointers.used, c.wrappers.used, c.list.Documents = 0, 0, 0, c.list.Documents[:0]
	wrappers := c.wrappers.take(len(docs))
	for i, doc := range docs {
		wrappers[i].Key, wrappers[i].Root = doc.Key, c.message(doc.Root)
		c.list.Documents = append(c.list.Documents, &wrappers[i])
	}
	return &c.list
}

func (c *converter) message(v *store.Value) *pb.Value {
	m := &c.messages.take(1)[0]
	m.Kind, m.Text, m.Names, m.Items = kindOf(v), v.Text, nil, nil
	if v.Container == nil {
		return m
	}
	if m.Names = v.Names; len(v.Items) > 0 {
		m.Items = c.pointers.take(len(v.Items))
	}
	for i := range v.Items {
		m.Items[i] = c.message(&v.Items[i])
	}
	return m
}

func (c *converter) fromProto(in *pb.Documents) []store.Document {
	c.values.used, c.containers.used, c.docs = 0, 0, c.docs[:0]
	for _, doc := range in.GetDocuments() {
		root := &c.values.take(1)[0]
		c.fill(root, doc.GetRoot())
		c.docs = append(c.docs, store.Document{Key: doc.GetKey(), Root: root})
	}
	return c.docs
}

func (c *converter) fill(v *store.Value, m *pb.Value) {
	if *v = (store.Value{Text: m.GetText()}); m.GetKind() == scalar {
		return
	}
	v.Container = &c.containers.take(1)[0]
	*v.Container = store.Container{IsObject: m.GetKind() == object, Names: m.GetNames(), Items: c.values.take(len(m.GetItems()))}
	for i, item := range m.GetItems() {
		c.fill(&v.Items[i], item)
	}
}

// grpcService relies on its one client making one call at a time, and replacing
// nothing: a reply is marshalled from the converter and the pool after its handler returns.
type grpcService struct {
	pb.UnimplementedCoolDBServer
	store *store.Store
	mu    sync.Mutex
	converter
}

func (g *grpcService) Put(ctx context.Context, in *pb.Documents) (*pb.Stored, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return new(pb.Stored), g.store.Put(ctx, g.fromProto(in)...)
}

func (g *grpcService) Find(ctx context.Context, in *pb.Search) (*pb.Documents, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	docs, err := g.store.Find(ctx, store.Search{Path: in.GetPath(), Value: in.GetValue()})
	return g.toProto(docs), err
}

func serveGRPC(ctx context.Context, s *store.Store, dir string) (serve func() error, _ error) {
	l, err := net.Listen("unix", grpcSocket(dir))
	if err != nil {
		return nil, err
	}
	srv := tunedgrpc.NewServer()
	pb.RegisterCoolDBServer(srv, &grpcService{store: s})
	context.AfterFunc(ctx, srv.GracefulStop)
	return func() error { return srv.Serve(l) }, nil
}

type grpcClient struct {
	*grpc.ClientConn
	stub pb.CoolDBClient
	converter
}

func dialGRPC(ctx context.Context, dir string) (client, error) {
	conn, err := tunedgrpc.NewClient("unix://"+grpcSocket(dir), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return nil, err
	}
	c := &grpcClient{ClientConn: conn, stub: pb.NewCoolDBClient(conn)}
	if err := c.put(ctx, nil); err != nil { // connects, before any clock runs
		return nil, errors.Join(err, conn.Close())
	}
	return c, nil
}

func (c *grpcClient) put(ctx context.Context, docs []store.Document) error {
	_, err := c.stub.Put(ctx, c.toProto(docs))
	return err
}

func (c *grpcClient) find(ctx context.Context, s store.Search, r reading, t *tally) error {
	docs, err := c.stub.Find(ctx, &pb.Search{Path: s.Path, Value: s.Value})
	for _, doc := range docs.GetDocuments() {
		t.proto(doc, r)
	}
	return err
}
