package release

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/digitorus/timestamp"
	"github.com/sigstore/sigstore-go/pkg/sign"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// NewKeylessSigner makes a key that lives only in memory, and has Fulcio
// certify it for the identity in an OIDC token.
func NewKeylessSigner(ctx context.Context, fulcioURL, token string) (*Signer, error) {
	base, err := web.BaseURL(fulcioURL)
	if err != nil {
		return nil, err
	}
	pair, err := sign.NewEphemeralKeypair(nil)
	if err != nil {
		return nil, err
	}
	s, err := newSigner(pair.GetPublicKey())
	if err != nil {
		return nil, err
	}
	s.sign = func(ctx context.Context, m *pki.Message, _ crypto.Hash) ([]byte, error) {
		signature, _, err := pair.SignData(ctx, m.Bytes())
		return signature, err
	}

	fulcio := sign.NewFulcio(&sign.FulcioOptions{BaseURL: base, Transport: web.Transport(ctx)})
	der, err := fulcio.GetCertificate(ctx, pair, &sign.CertificateProviderOptions{IDToken: token})
	if err != nil {
		return nil, fmt.Errorf("no certificate from %s for the identity token%s: %w", web.Redact(base), ifExpired(token), err)
	}
	certificate, claim, err := signers.ParseCertificate(der)
	if err == nil && !pki.SameKey(s.key, certificate.PublicKey) {
		err = errors.New("it is for another key")
	}
	if err != nil {
		return nil, fmt.Errorf("the certificate from %s: %w", web.Redact(base), err)
	}
	s.certificate, s.id, s.job = certificate, verify.Signer(claim.ID), verify.Job(claim.Job)
	return s, nil
}

// ifExpired names the most common cause of a refusal, for which Fulcio gives none.
func ifExpired(token string) string {
	var claims struct {
		Expires int64 `json:"exp"`
	}
	if parts := strings.Split(token, "."); len(parts) == 3 && input.JSON(input.Base64(parts[1]), &claims) == nil {
		if at := time.Unix(claims.Expires, 0); claims.Expires != 0 && at.Before(time.Now()) {
			return ", which expired at " + printable.Time(at)
		}
	}
	return ""
}

// AmbientToken returns the OIDC token of the CI job that it runs in:
// $SIGSTORE_ID_TOKEN, as GitLab sets it, or else one from GitHub Actions.
func AmbientToken(ctx context.Context) (string, error) {
	if token := os.Getenv("SIGSTORE_ID_TOKEN"); token != "" {
		return token, nil
	}
	endpoint, err := url.Parse(os.Getenv("ACTIONS_ID_TOKEN_REQUEST_URL"))
	bearer := os.Getenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN")
	if err != nil || endpoint.Host == "" || bearer == "" {
		return "", errors.New("keyless signing needs an identity: use --identity-token, or in GitHub Actions give the job `permissions: id-token: write`")
	}
	query := endpoint.Query()
	query.Set("audience", "sigstore")
	endpoint.RawQuery = query.Encode()
	reply, err := web.Get(ctx, endpoint.String(), http.Header{"Authorization": {"Bearer " + bearer}})
	if err != nil {
		return "", err
	}
	var answer struct {
		Value string `json:"value"`
	}
	if reply.Status != http.StatusOK {
		return "", reply.Err()
	}
	if input.JSON(reply.Body, &answer) != nil || answer.Value == "" {
		return "", fmt.Errorf("%s gave no identity token", reply.URL)
	}
	return answer.Value, nil
}

// stamp has an RFC 3161 authority attest that a signature exists now.
func stamp(ctx context.Context, authorityURL string, s *manifest.Signature) error {
	authority := sign.NewTimestampAuthority(&sign.TimestampAuthorityOptions{URL: authorityURL, Transport: web.Transport(ctx)})
	reply, err := authority.GetTimestamp(ctx, s.Bytes)
	if err == nil {
		err = checkStamp(reply, s)
	}
	if err != nil {
		return fmt.Errorf("no timestamp from %s: %w", web.Redact(authorityURL), err)
	}
	s.Timestamps = append(s.Timestamps, reply)
	return nil
}

// checkStamp finds the stamps that no verifier would take. sigstore-go only parses the reply.
func checkStamp(reply []byte, s *manifest.Signature) error {
	stamped, err := timestamp.ParseResponse(reply)
	if err != nil {
		return err
	}
	if sum := sha256.Sum256(s.Bytes); !bytes.Equal(stamped.HashedMessage, sum[:]) {
		return fault.Refuse("bad-timestamp", "its reply is for another signature")
	}
	if certificate, err := x509.ParseCertificate(s.Certificate); err == nil &&
		(stamped.Time.Before(certificate.NotBefore) || stamped.Time.After(certificate.NotAfter)) {
		return fault.Refuse("certificate-time", "it says %s, when the certificate is not valid; its clock or Fulcio's is wrong",
			printable.Time(stamped.Time))
	}
	return nil
}
