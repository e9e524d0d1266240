package testserver

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const (
	// Issuer is the OIDC issuer of an [Identity] that names none. Nothing contacts it.
	Issuer = "https://issuer.test"

	loginIssuer = "https://login.example"
	audience    = "sigstore"
)

// An Identity is who an OIDC token is for.
type Identity struct {
	Subject string // an email address or a workflow's URL: the certificate's name
	Issuer  string // default [Issuer]; for a workflow, GitHub's or any https://NAME.test

	// A CI job's particulars, for the certificate's extensions. The repository's
	// URL without its last part is the owner's.
	Repository, Commit, Ref, Runner string

	Expires time.Time // of the token; default in ten minutes
}

type tokenClaims struct {
	jwt.Claims
	Email         string `json:"email,omitempty"`
	EmailVerified bool   `json:"email_verified,omitempty"`
	Upstream      string `json:"upstream,omitempty"`
	Workflow      string `json:"workflow"`
	Repository    string `json:"repository"`
	Owner         string `json:"owner"`
	Commit        string `json:"commit"`
	Ref           string `json:"ref"`
	Runner        string `json:"runner"`
}

// Token returns an OIDC token that the authority accepts until it expires.
func (ca *CertificateAuthority) Token(t testing.TB, id Identity) string {
	t.Helper()
	return ca.mint(id, audience)
}

// mint makes "sub" differ from the certificate's name, as real issuers do.
func (ca *CertificateAuthority) mint(id Identity, audience string) string {
	owner := id.Repository[:max(0, strings.LastIndexByte(id.Repository, '/'))]
	claims := tokenClaims{Repository: id.Repository, Owner: owner, Commit: id.Commit, Ref: id.Ref, Runner: id.Runner, Claims: jwt.Claims{
		Issuer:   cmp.Or(id.Issuer, Issuer),
		Subject:  "account:" + id.Subject,
		Audience: jwt.Audience{audience},
		IssuedAt: jwt.NewNumericDate(time.Now()),
		Expiry:   jwt.NewNumericDate(cmp.Or(id.Expires, time.Now().Add(10*time.Minute))),
	}}
	if strings.Contains(id.Subject, "://") {
		claims.Workflow = id.Subject
	} else {
		claims.Email, claims.EmailVerified = id.Subject, true
		claims.Issuer, claims.Upstream = loginIssuer, claims.Issuer
	}
	signer := testkit.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: ca.tokenKey}, nil))
	return testkit.Must(jwt.Signed(signer).Claims(claims).Serialize())
}

// describeIssuer answers OIDC discovery, as whichever issuer the request names.
func (ca *CertificateAuthority) describeIssuer(w http.ResponseWriter, r *http.Request) error {
	w.Header().Set("Content-Type", "application/json")
	if r.URL.Path == "/keys" {
		return json.NewEncoder(w).Encode(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: ca.tokenKey.Public()}}})
	}
	_, err := fmt.Fprintf(w, `{"issuer":"https://%s","jwks_uri":"https://%[1]s/keys","id_token_signing_alg_values_supported":["ES256"]}`, r.Host)
	return err
}

// GitHubActions starts a token endpoint like that of a GitHub Actions job with
// this identity, and returns the environment variables that lead to it. As
// there, the URL already has a query, and the caller must add the audience.
func (ca *CertificateAuthority) GitHubActions(t testing.TB, id Identity) map[string]string {
	t.Helper()
	secret := rand.Text()
	url := serve(t, "GET /token", func(w http.ResponseWriter, r *http.Request) error {
		if bearer(r) != secret || r.FormValue("api-version") != "2.0" {
			return errors.New("wrong request token or api-version")
		}
		token := ca.mint(id, cmp.Or(r.FormValue("audience"), "default"))
		return json.NewEncoder(w).Encode(map[string]string{"value": token})
	})
	return map[string]string{
		"ACTIONS_ID_TOKEN_REQUEST_URL":   url + "/token?api-version=2.0",
		"ACTIONS_ID_TOKEN_REQUEST_TOKEN": secret,
	}
}

func bearer(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "bearer") {
		return ""
	}
	return token
}
