// Package rvpspb holds the gRPC service of Trustee's reference value provider.
// All but this file is generated from reference.proto.
package rvpspb

//go:generate ../../scripts/generate-proto.sh reference.proto
