package rpcool

import (
	"context"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/untyped"
)

func init() {
	untyped.NewMethod = func(name string, in, out *layout.Type) untyped.Method {
		return &untypedMethod{newSignature(name, in, out, nil)}
	}
}

type untypedMethod struct{ sig signature }

func (m *untypedMethod) Call(ctx context.Context, buffer arena.Source, arg uintptr) (uintptr, error) {
	return buffer.(*Buffer).call(ctx, &m.sig, arg)
}

// Compare sends a hash that no types are likely to have, so the server answers with its own.
func (m *untypedMethod) Compare(ctx context.Context, buffer arena.Source) error {
	probe, theirs := m.sig, new(schemas)
	probe.typesHash, probe.heard = 1, theirs
	_, err := buffer.(*Buffer).call(ctx, &probe, 0)
	if len(theirs.In) > 0 && m.sig.in.Schema().Diff(theirs.In)+m.sig.out.Schema().Diff(theirs.Out) == "" {
		return nil
	}
	return err
}
