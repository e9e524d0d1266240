package push

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/rvctl/rvctl/internal/fault"
)

// A Target is a running reference value provider, behind any of its APIs.
type Target interface {
	// query returns the JSON of a name's value, or of all names for "". It is nil if there is none.
	query(ctx context.Context, name string) ([]byte, error)
	register(ctx context.Context, message []byte) error
	remove(ctx context.Context, name string) error
	// Exposed reports whether requests cross a network without TLS.
	Exposed() bool
	Close() error
}

// Access is what a target needs to let us in. The zero value sends no credentials.
type Access struct {
	// TLS adjusts the connection to an https:// address.
	TLS *tls.Config
	// Token returns the bearer token for one request.
	Token func() (string, error)
}

const (
	requestPatience = 30 * time.Second
	tokenLifetime   = 5 * time.Minute
)

// Claims are what a KBS from v0.21 may ask of an admin token. Older ones ignore them.
type Claims struct{ Role, Issuer, Audience string }

// AdminToken returns a source of short-lived JWTs for [Access.Token].
func AdminToken(key ed25519.PrivateKey, c Claims) func() (string, error) {
	return func() (string, error) {
		signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, (&jose.SignerOptions{}).WithType("JWT"))
		if err != nil {
			return "", err
		}
		now := time.Now()
		standard := jwt.Claims{Issuer: c.Issuer, IssuedAt: jwt.NewNumericDate(now), Expiry: jwt.NewNumericDate(now.Add(tokenLifetime))}
		if c.Audience != "" {
			standard.Audience = jwt.Audience{c.Audience}
		}
		return jwt.Signed(signer).Claims(standard).Claims(struct {
			Role string `json:"role,omitempty"`
		}{c.Role}).Serialize()
	}
}

// reasonDenied marks a refusal of our credentials, after which no other request is worth making.
const reasonDenied = "denied"

func denied(cause error) error {
	return fault.Refuse(reasonDenied, "%v; check --admin-key or --admin-token-file, and what the target allows that admin", cause)
}

var errNoRoute = errors.New("check the address and --trustee")

// isFatal tells the failures of the connection from the refusal of one request.
func isFatal(err error) bool {
	return fault.Status(err) == fault.StatusUnfinished || fault.IsLasting(err) || fault.Reason(err) == reasonDenied || errors.Is(err, context.Canceled)
}

func errTLSUnused(address string) error {
	return fmt.Errorf("certificates were given, but %s does not start with https://", address)
}
