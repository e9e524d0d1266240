package release

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"

	"github.com/sigstore/sigstore-go/pkg/sign"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigalg"
	"github.com/rvctl/rvctl/internal/web"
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
	s.sign = func(ctx context.Context, m *sigalg.Message, _ crypto.Hash) ([]byte, error) {
		signature, _, err := pair.SignData(ctx, m.Bytes())
		return signature, err
	}

	fulcio := sign.NewFulcio(&sign.FulcioOptions{BaseURL: base, Transport: web.Transport(ctx)})
	if s.certificate, err = fulcio.GetCertificate(ctx, pair, &sign.CertificateProviderOptions{IDToken: token}); err != nil {
		return nil, fmt.Errorf("no certificate from %s for the identity token: %w", web.Redact(base), err)
	}
	certificate, err := x509.ParseCertificate(s.certificate)
	if err == nil && !sigalg.Equal(s.key, certificate.PublicKey) {
		err = errors.New("it is for another key")
	}
	if err == nil {
		s.id, err = verify.CertificateSigner(certificate)
	}
	if err != nil {
		return nil, fmt.Errorf("the certificate from %s: %w", web.Redact(base), err)
	}
	return s, nil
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

// timestamp has an RFC 3161 authority attest that signature exists now.
func timestamp(ctx context.Context, authorityURL string, signature []byte) ([]byte, error) {
	authority := sign.NewTimestampAuthority(&sign.TimestampAuthorityOptions{URL: authorityURL, Transport: web.Transport(ctx)})
	reply, err := authority.GetTimestamp(ctx, signature)
	if err != nil {
		return nil, fmt.Errorf("no timestamp from %s: %w", web.Redact(authorityURL), err)
	}
	return reply, nil
}
