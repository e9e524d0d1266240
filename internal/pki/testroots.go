package pki

import (
	"context"
	"crypto/x509"
)

type testRootsKey struct{}

// WithTestRoots carries roots that stand in for the hardware vendors' through commands and top-level
// packages, which have no field for them. Only this module's tests call it.
func WithTestRoots(ctx context.Context, roots ...*x509.Certificate) context.Context {
	return context.WithValue(ctx, testRootsKey{}, roots)
}

// TestRootsFrom returns what [WithTestRoots] put in ctx, or nil.
func TestRootsFrom(ctx context.Context) []*x509.Certificate {
	roots, _ := ctx.Value(testRootsKey{}).([]*x509.Certificate)
	return roots
}
