package server

import (
	"bytes"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/server/api"
)

// clockSkew is how far ahead the clock of a token's maker may run. Expiry gets no such slack.
const clockSkew = time.Minute

// A role is what a caller must be.
type role int

const (
	anyone role = iota
	reader
	admin
)

// Callers are those who sign a bearer token with one of the keys, or have a client
// certificate from one of the authorities. The zero value is nobody.
type Callers struct {
	Keys        []ed25519.PublicKey
	Authorities []*x509.Certificate
}

// authenticate returns who the caller is, for the log, or "" where anyone may call.
func (s *Server) authenticate(c call) (string, error) {
	allowed, whose, lesser := s.config.Admins, "an admin's", s.config.Readers.Authorities
	switch {
	case c.lane.needs == anyone, c.lane.needs == reader && !s.config.CloseReads:
		return "", nil
	case c.lane.needs == reader:
		readers := s.config.Readers
		allowed, whose = Callers{slices.Concat(readers.Keys, allowed.Keys), slices.Concat(readers.Authorities, allowed.Authorities)}, "a reader's"
		lesser = nil
	}
	now := time.Now()
	if caller := allowed.byCertificate(c.tls, lesser, now); caller != "" {
		return caller, nil
	}
	scheme, token, _ := strings.Cut(c.authorization, " ")
	switch {
	case len(allowed.Keys)+len(allowed.Authorities) == 0:
		return "", fault.Refuse(api.Unauthenticated, "the server has no admins, so it takes no writes; its operator can start it with --admin-key or --client-ca")
	case !strings.EqualFold(scheme, "Bearer"):
		return "", fault.Refuse(api.Unauthenticated, "this call needs %s bearer token or client certificate", whose)
	}
	return allowed.byToken(strings.TrimSpace(token), whose, now)
}

// byCertificate counts no chain that passes through one of the lesser authorities:
// the readers' CA may well be under the admins' root.
func (c Callers) byCertificate(connection *tls.ConnectionState, lesser []*x509.Certificate, now time.Time) string {
	if connection == nil {
		return ""
	}
	unfit := func(cert *x509.Certificate) bool {
		sameKey := func(ca *x509.Certificate) bool {
			return bytes.Equal(ca.RawSubjectPublicKeyInfo, cert.RawSubjectPublicKeyInfo)
		}
		return now.After(cert.NotAfter) || slices.ContainsFunc(lesser, sameKey) // it may have expired since the handshake
	}
	for _, chain := range connection.VerifiedChains {
		if slices.ContainsFunc(c.Authorities, chain[len(chain)-1].Equal) && !slices.ContainsFunc(chain, unfit) {
			return fmt.Sprintf("certificate %s, serial %x", chain[0].Subject, chain[0].SerialNumber)
		}
	}
	return ""
}

func (c Callers) byToken(text, whose string, now time.Time) (string, error) {
	token, err := jwt.ParseSigned(text, []jose.SignatureAlgorithm{jose.EdDSA})
	if err != nil {
		return "", fault.Refuse(api.Unauthenticated, "the bearer token is not a JWT signed with EdDSA")
	}
	for _, key := range c.Keys {
		var claims jwt.Claims
		if token.Claims(key, &claims) != nil {
			continue
		}
		switch {
		case claims.Expiry == nil:
			return "", fault.Refuse(api.Unauthenticated, "the bearer token has no expiry; give it the claim exp")
		case !now.Before(claims.Expiry.Time()):
			return "", fault.Refuse(api.Unauthenticated, "the bearer token has expired")
		case now.Add(clockSkew).Before(claims.NotBefore.Time()):
			return "", fault.Refuse(api.Unauthenticated, "the bearer token is not valid yet")
		}
		fingerprint, err := pki.Fingerprint(key)
		return "key " + fingerprint, err
	}
	return "", fault.Refuse(api.Unauthenticated, "the bearer token is malformed, or not signed with %s key", whose)
}
