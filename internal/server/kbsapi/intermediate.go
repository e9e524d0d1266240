package kbsapi

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
)

// recheckPolicy is how long an edit to a trust policy that is not pinned may go unseen.
const recheckPolicy = time.Second

// An intermediate stands for one state of trust: a trust policy, and a set of withdrawn values.
// Its key is derived from that state and the root's key, so replicas agree on it and store nothing.
type intermediate struct {
	state string
	key   *ecdsa.PrivateKey
	cert  *x509.Certificate
	// document is the reply of pki/trust.
	document string
}

// A trustDocument is what anyone can fetch. The certificates are PEM.
type trustDocument struct {
	Version      int    `json:"version"`
	Root         string `json:"root"`
	Intermediate string `json:"intermediate"`
	// Present is the intermediate signed by itself, since many TLS stacks trust nothing else.
	Present  string         `json:"present"`
	Policies []policyRecord `json:"policies"`
}

type policyRecord struct {
	Digest string         `json:"digest"`
	Pinned time.Time      `json:"pinned,omitzero"`
	Policy jsontext.Value `json:"policy"`
}

type presentCache struct {
	mu           sync.Mutex
	intermediate *intermediate
	snapshot     *follower.Snapshot
	until        time.Time
}

func (s *Service) trust(w http.ResponseWriter, r *http.Request) error {
	snapshot, err := s.attestation.Follower.Latest(r.Context())
	if err != nil {
		return err
	}
	present, err := s.intermediateOf(r.Context(), snapshot)
	if err != nil {
		return err
	}
	return api.Reply(w, api.JSON, present.document)
}

// intermediateOf returns the intermediate for a snapshot as of now.
func (s *Service) intermediateOf(ctx context.Context, snapshot *follower.Snapshot) (*intermediate, error) {
	c := &s.present
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if c.snapshot == snapshot && now.Before(c.until) {
		return c.intermediate, nil
	}
	next := c.intermediate
	policies, err := s.policies(ctx, snapshot)
	state, until := stateOf(snapshot, policies, now)
	if err == nil && (next == nil || next.state != state) {
		next, err = s.Authority.newIntermediate(state, policies)
	}
	if err != nil {
		s.attestation.Log.Error("cannot make the intermediate certificate", "error", err.Error())
		return nil, fault.Refuse(api.InternalError, "there is no intermediate certificate; see the server's log")
	}
	c.intermediate, c.snapshot, c.until = next, snapshot, until
	return next, nil
}

// policies returns the pinned trust policies, oldest first, or else the one that the server was given.
func (s *Service) policies(ctx context.Context, snapshot *follower.Snapshot) ([]policyRecord, error) {
	pins, err := snapshot.Store.Pins(ctx)
	records := []policyRecord{}
	for _, pin := range pins {
		records = append(records, policyRecord{pin.Policy.Digest(), pin.Time, pin.Policy.Marshal()})
	}
	if err != nil || len(pins) > 0 {
		return records, err
	}
	policy, err := s.unpinned()
	if policy != nil {
		records = append(records, policyRecord{Digest: policy.Digest(), Policy: policy.Marshal()})
	}
	return records, err
}

// stateOf returns the digest of the state of trust, and a time until which it holds.
func stateOf(snapshot *follower.Snapshot, policies []policyRecord, now time.Time) (state string, until time.Time) {
	var lines []string
	for i, p := range policies {
		lines = append(lines, fmt.Sprintf("policy %d %s", i, p.Digest))
	}
	until = now.Add(recheckPolicy)
	for i := range snapshot.Values {
		if v := &snapshot.Values[i]; !v.LiveAt(now) {
			lines = append(lines, fmt.Sprintf("withdrawn %q %q %q", v.Evidence.Bundle, v.Name, v.JSON))
		} else if !v.LiveAt(until) {
			until = v.Expires
		}
	}
	slices.Sort(lines)
	return fmt.Sprintf("%x", sha256.Sum256([]byte(claims.Text(lines)))), until
}

func (a *Authority) newIntermediate(state string, policies []policyRecord) (*intermediate, error) {
	key, err := a.deriveKey(state)
	if err != nil {
		return nil, err
	}
	// With this serial and no source of randomness, every replica makes the same bytes.
	serial := sha256.Sum256(slices.Concat(a.root.Raw, []byte(state)))
	template := &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(serial[:16]),
		Subject:      pkix.Name{CommonName: "rvctl intermediate " + state[:32]},
		NotBefore:    a.root.NotBefore, NotAfter: a.root.NotAfter,
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}
	byRoot, err := x509.CreateCertificate(nil, template, a.root, key.Public(), a.rootKey)
	if err != nil {
		return nil, err
	}
	byItself, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(byRoot)
	document := trustDocument{1, certPEM(a.root.Raw), certPEM(byRoot), certPEM(byItself), policies}
	return &intermediate{state, key, cert, claims.Text(document)}, err
}

func (a *Authority) deriveKey(state string) (*ecdsa.PrivateKey, error) {
	secret, err := x509.MarshalPKCS8PrivateKey(a.rootKey)
	if err != nil {
		return nil, err
	}
	for try := 0; ; try++ { // one scalar in 2³² is out of range
		scalar, err := hkdf.Key(sha256.New, secret, nil, fmt.Sprintf("rvctl intermediate v1 %s %d", state, try), 32)
		if err != nil {
			return nil, err
		}
		if key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar); err == nil {
			return key, nil
		}
	}
}

func certPEM(der []byte) string {
	return pki.CertificatePEM(&x509.Certificate{Raw: der})
}
