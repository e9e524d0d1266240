package kbsapi

import (
	"crypto/rand"
	"crypto/x509"
	"net/http"
	"slices"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/store"
)

// backdate allows for a peer whose clock is behind.
const backdate = 5 * time.Minute

// certificate replies with a JWE as every plugin of Trustee does, so that guests' clients can fetch it.
func (s *Service) certificate(w http.ResponseWriter, r *http.Request) error {
	return s.give(w, r, func(snapshot *follower.Snapshot, session *store.Session) (*guest, []byte, error) {
		// Before the verdict, or a release that expires between the two would get into the next state.
		issuer, err := s.intermediateOf(r.Context(), snapshot)
		if err != nil {
			return nil, nil, err
		}
		g, err := s.judge(r.Context(), snapshot, session)
		if err != nil {
			return nil, nil, err
		}
		if !g.Affirmed {
			return nil, nil, errNotAffirming
		}
		names := s.Authority.namesFor(g.Releases)
		if len(names) == 0 {
			return nil, nil, fault.Refuse(noNames, "the file of --issue-certs has no names for the signed releases that this guest matches: %+v", g.Releases)
		}
		chain, err := s.Authority.issue(issuer, g.key, names)
		if err != nil {
			return nil, nil, api.ServerSide(err)
		}
		s.attestation.Log.Info("giving a certificate", "names", names, "tee", session.TEE, "releases", g.Releases, "remote", r.RemoteAddr)
		return g, []byte(chain), nil
	})
}

func (a *Authority) namesFor(releases []appraise.Release) (names []string) {
	for _, g := range a.grants {
		if slices.ContainsFunc(releases, func(r appraise.Release) bool { return r.Publisher == g.Publisher && r.ID == g.ID }) {
			names = append(names, g.Names...)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// issue returns the guest's certificate and the intermediate, in PEM.
func (a *Authority) issue(issuer *intermediate, key *guestKey, names []string) (string, error) {
	now := time.Now()
	if err := a.checkRootAt(now); err != nil {
		return "", err
	}
	template := &x509.Certificate{
		NotBefore: now.Add(-backdate), NotAfter: now.Add(min(a.lifetime, a.root.NotAfter.Sub(now))),
		BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, name := range names {
		if err := addName(template, name); err != nil {
			return "", err
		}
	}
	leaf, err := x509.CreateCertificate(rand.Reader, template, issuer.cert, key.public, issuer.key)
	return certPEM(leaf) + certPEM(issuer.cert.Raw), err
}
