// Package attestapi speaks the API of Trustee's Attestation Service, over REST and gRPC.
// The files named for a protocol hold only its wire format.
package attestapi

import (
	"crypto"
	"crypto/x509"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/internal/trustee"
)

// A Service appraises evidence against a store's values, and keeps its attestation policies.
type Service struct {
	Config
	Follower *follower.Follower
	Trustee  trustee.Version
	Log      *slog.Logger
	// Builtin is the default policy of a store that has none.
	Builtin *appraise.Policy
	// Verdicts counts results by their status.
	Verdicts *prometheus.CounterVec
}

// Config says how evidence is checked and how results are signed.
type Config struct {
	Signer *appraise.Signer
	// Chain is the signer's certificate and its issuers, if it has any.
	Chain []*x509.Certificate
	// SimpleToken issues Trustee's older token instead of an EAR.
	SimpleToken bool
	// ChallengeKey signs Anolis's challenges. Replicas must share it.
	ChallengeKey []byte

	// Policies come from files, by id. They go before the store's, and no call changes them.
	Policies map[string]*follower.Policy

	// Certs and CRLs are AMD's. Collateral is Intel's, one for each sort of platform.
	Certs      []*x509.Certificate
	CRLs       []*x509.RevocationList
	Collateral [][]byte
	// Pins are by TEE, so that a key pinned for one cannot vouch for another.
	Pins map[string]Pin

	InsecureAllowSample bool
}

// A Pin is who must have signed a TPM's quote or another verifier's token.
type Pin struct {
	Keys             []crypto.PublicKey
	Issuer, Audience string
}

// Register implements [api.API].
func (s *Service) Register(mux api.Mux) {
	// Anolis's gateway has the attestation API under two prefixes.
	route := func(method, path string, lane api.Lane, h api.Handler) {
		mux.Route(method, path, lane, h, "/api/as"+path, "/api/attestation-service"+path)
	}
	route("POST", "/attestation", api.Appraise, s.restAttest)
	route("POST", "/challenge", api.Get, s.restChallenge)
	route("POST", "/policy", api.Write, s.restSetPolicy)
	route("GET", "/policy", api.Get, s.restListPolicies)
	route("GET", "/policy/{id}", api.Get, s.restGetPolicy)
	route("DELETE", "/policy/{id}", api.Write, s.restDeletePolicy)
	route("GET", "/.well-known/jwks.json", api.Probe, s.restKeySet)
	route("GET", "/jwks", api.Probe, s.restKeySet)
	route("GET", "/certificate", api.Probe, s.restCertificate)

	s.registerGRPC(mux)
}
