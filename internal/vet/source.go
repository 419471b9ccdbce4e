package vet

import (
	"context"

	"golang.org/x/tools/go/packages"
)

// Load returns the packages that the patterns name, with their syntax and types.
func Load(ctx context.Context, opts Options, patterns ...string) ([]*packages.Package, error) {
	return load(ctx, opts, patterns)
}
