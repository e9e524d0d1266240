// Package attestationpb holds the gRPC messages of Trustee's Attestation Service.
// Its source is attestation.proto.
package attestationpb

//go:generate ../../../scripts/generate-proto.sh attestation.proto
