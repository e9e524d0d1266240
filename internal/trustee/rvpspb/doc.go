// Package rvpspb holds the gRPC service of Trustee's reference value provider.
// Its source is reference.proto.
package rvpspb

//go:generate ../../../scripts/generate-proto.sh --go-grpc_out=. --go-grpc_opt=paths=source_relative reference.proto
