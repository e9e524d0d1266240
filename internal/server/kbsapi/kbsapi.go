package kbsapi

import (
	"context"
	"crypto/rand"
	"net/http"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/rego"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/attestapi"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/verify"
)

const (
	// MaxHeaderSize has room for a token, which holds all of a guest's claims.
	MaxHeaderSize = 256 << 10
	// maxWorking is less than a store's connections, which leaves some for the follower.
	maxWorking = 8
)

// The reasons for which a guest is refused, beside those for its evidence.
const (
	badSession   = "bad-session"
	nonceUsed    = "nonce-used"
	noToken      = "no-token"
	badToken     = "bad-token"
	notAffirming = "not-affirming"
	policyDenied = "policy-denied"
	noResource   = "no-resource"
	noNames      = "no-names"
	noPlugin     = "no-plugin"
)

// Config says what guests can get.
type Config struct {
	// Resources is the folder of secrets, or "".
	Resources string
	// Policy, if set, alone decides who gets a secret.
	Policy *rego.ResourcePolicy
	// Authority, if set, issues certificates.
	Authority *Authority
}

// A Service answers guests.
type Service struct {
	Config
	attestation *attestapi.Service
	unpinned    func() (*verify.Policy, error)
	key         sessionKey
	sessions    *sessions
	recent      recentProofs
	present     presentCache

	// A call takes a place in working only once its body is read, so slow senders hold none.
	working, readingLarge places
}

// New returns the service. unpinned gives the trust policy of a store that has pinned
// none, and shared says that the store keeps sessions for all replicas.
func New(config Config, attestation *attestapi.Service, unpinned func() (*verify.Policy, error), shared bool) *Service {
	key := attestation.ChallengeKey
	if !shared { // what is used is known only to this process, so no other may take its nonces
		key = slices.Concat(key, []byte(rand.Text()))
	}
	return &Service{
		Config: config, attestation: attestation, unpinned: unpinned,
		key: sessionKey(sessionKey(key).sum("rvctl kbs v1", "")), sessions: newSessions(shared, attestation.Log),
		working: make(places, maxWorking), readingLarge: make(places, maxReadingLarge),
	}
}

// Register implements [api.API].
func (s *Service) Register(mux api.Mux) {
	route := func(method, path, problem string, h api.Handler) {
		mux.Route(method, "/kbs/v0/"+path, api.Guest, func(w http.ResponseWriter, r *http.Request) error {
			return s.problem(h(w, r), problem)
		})
	}
	route("POST", "auth", "AttestationError", s.auth)
	route("POST", "attest", "AttestationError", s.attest)
	route("GET", "{plugin}/{path...}", "PluginNotFound", func(_ http.ResponseWriter, r *http.Request) error {
		return fault.Refuse(noPlugin, "%.200q is not served; resource needs --resources, and pki needs --issue-certs", r.URL.Path)
	})
	if s.Resources != "" {
		route("GET", "resource/{name...}", "TokenVerifierError", s.resource)
	}
	if s.Authority != nil {
		route("GET", "pki/certificate", "TokenVerifierError", s.certificate)
		route("GET", "pki/trust", "TokenVerifierError", s.trust)
	}
}

// problem gives an error the status and type that guests know. On 401 they attest again.
func (s *Service) problem(err error, kind string) error {
	if err == nil || fault.Status(err) == fault.StatusUnfinished {
		return err
	}
	status := http.StatusUnauthorized
	switch fault.Reason(err) {
	case api.Overloaded, api.StoreUnavailable, api.InternalError, api.PolicyFailed, api.TooLarge:
		return err
	case noToken:
		kind = "TokenNotFound"
	case noPlugin:
		status = http.StatusNotFound
	case noResource:
		status, kind = http.StatusNotFound, "PluginInternalError"
	case notAffirming, policyDenied, noNames:
		if kind = "PolicyDeny"; s.attestation.Trustee == trustee.Anolis {
			status = http.StatusForbidden
		}
	}
	return &api.Problem{Status: status, Type: "https://github.com/confidential-containers/kbs/errors/" + kind, Err: err}
}

// places bounds how many calls do something at once.
type places chan struct{}

func (p places) take(ctx context.Context) error {
	select {
	case p <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p places) leave() { <-p }
