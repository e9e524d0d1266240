// Package attestationpb holds the gRPC service of Trustee's Attestation Service.
// All but this file is generated from attestation.proto.
package attestationpb

//go:generate ../../../scripts/generate-proto.sh attestation.proto
