// Package jwt checks the signed tokens of other verifiers against pinned keys.
//
// Nothing in a token's header chooses or supplies a key: "jku", "x5u", "jwk",
// "x5c" and "kid" are all ignored.
package jwt

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/lestrrat-go/jwx/v3/jws/jwsbb"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
)

// clockSkew is how far ahead an issuer's clock may be. Expiry gets no such grace.
const clockSkew = time.Minute

// maxSize bounds a token, which is hashed again for each pinned key.
const maxSize = 4 << 20

// maxHeaderSize bounds what is decoded before any signature is checked. It has room for a certificate chain.
const maxHeaderSize = 256 << 10

// A Profile is what one kind of issuer is known to do.
type Profile struct {
	Algorithms []jose.SignatureAlgorithm
	// Sparse allows a token with no issuer or no expiry.
	Sparse bool
}

// Asymmetric lists every algorithm with a public key, for issuers that fix none.
func Asymmetric() []jose.SignatureAlgorithm {
	return []jose.SignatureAlgorithm{
		jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
		jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
	}
}

// Verify returns the claims of a token that a pinned key signed, from the pinned
// issuer and within its time. It records in result the checks that ran.
func (p Profile) Verify(token []byte, opts evidence.Options, result *evidence.Result) (map[string]any, error) {
	if len(opts.Keys) == 0 {
		return nil, errors.New("no key is pinned for the token; give its issuer's key set with --evidence-key")
	}
	if len(token) > maxSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB for a token", maxSize>>20)
	}
	text, err := input.Text(token)
	if err != nil {
		return nil, err
	}
	payload, err := p.open(strings.TrimSpace(string(text)), opts)
	if err != nil {
		return nil, err
	}
	result.Passed("token-signature")
	set, err := claims.DecodeObject(payload)
	if err != nil {
		return nil, fmt.Errorf("the token's claims: %w", err)
	}
	if err := p.checkParties(set, opts, result); err != nil {
		return nil, err
	}
	if err := p.checkTimes(set, opts.Now(), result); err != nil {
		return nil, err
	}
	return set, nil
}

// open does not use go-jose's parser, which reads the key in a header and fails
// on Trustee's, whose certificates are in base64url.
func (p Profile) open(token string, opts evidence.Options) ([]byte, error) {
	parts := strings.SplitN(token, ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("is not a JWT, which is three parts in base64url with dots between them")
	}
	if len(parts[0]) > maxHeaderSize {
		return nil, fmt.Errorf("the token's header is larger than the limit of %d KiB", maxHeaderSize>>10)
	}
	var decoded [3][]byte
	for i, part := range parts {
		var err error
		if decoded[i], err = base64.RawURLEncoding.Strict().DecodeString(part); err != nil || strings.Contains(part, "\n") {
			return nil, fault.Refuse(evidence.BadSignature, "the token is damaged: one of its parts is not base64url")
		}
	}
	var header struct {
		Algorithm jose.SignatureAlgorithm `json:"alg"`
		KeyID     string                  `json:"kid"`
		Critical  []string                `json:"crit"`
	}
	switch err := input.JSON(decoded[0], &header); {
	case err != nil:
		return nil, fault.Refuse(evidence.BadSignature, "the token's header is damaged: %v", err)
	case !slices.Contains(p.Algorithms, header.Algorithm):
		return nil, fault.Refuse("bad-algorithm", "the token's algorithm is %.40q, and only %v is accepted", header.Algorithm, p.Algorithms)
	case len(header.Critical) > 0:
		return nil, fault.Refuse("bad-algorithm", "the token needs the extension %.40q, which is not supported", header.Critical[0])
	}
	signed := []byte(parts[0] + "." + parts[1])
	for _, key := range opts.Keys {
		if key != nil && jwsbb.Verify(key, string(header.Algorithm), signed, decoded[2]) == nil {
			return decoded[1], nil
		}
	}
	if header.KeyID != "" {
		return nil, fault.Refuse(evidence.BadSignature, "no pinned key signed the token, which names the key %.200q; issuers rotate their keys", header.KeyID)
	}
	return nil, fault.Refuse(evidence.BadSignature, "no pinned key signed the token")
}

func (p Profile) checkParties(set map[string]any, opts evidence.Options, result *evidence.Result) error {
	switch issuer := claims.String(set, "iss"); {
	case opts.Issuer == "" && p.Sparse && set["iss"] == nil:
	case opts.Issuer == "":
		return fmt.Errorf("no issuer is pinned for the token, which names %q; give the one you expect with --issuer", issuer)
	case issuer != opts.Issuer:
		return fault.Refuse("wrong-issuer", "the token's issuer is %q, not %q", issuer, opts.Issuer)
	default:
		result.Passed("token-issuer")
	}
	if opts.Audience != "" {
		if !slices.Contains(claims.List(set["aud"]), any(opts.Audience)) {
			return fault.Refuse("wrong-audience", "the token's audience is %s, not %q", claims.Text(set["aud"]), opts.Audience)
		}
		result.Passed("token-audience")
	}
	return nil
}

func (p Profile) checkTimes(set map[string]any, now time.Time, result *evidence.Result) error {
	if _, ok := set["exp"]; !ok && !p.Sparse {
		return fault.Refuse("token-expired", "the token has no expiry")
	}
	for _, name := range []string{"iat", "nbf", "exp"} {
		value, ok := set[name]
		if !ok {
			continue
		}
		number, _ := value.(json.Number)
		seconds, err := number.Float64()
		if err != nil || math.Abs(seconds) > 1<<40 {
			return fmt.Errorf("the token's %q is %s, which is not a time", name, claims.Text(value))
		}
		switch t := time.Unix(int64(seconds), 0).UTC(); {
		case name != "exp" && now.Add(clockSkew).Before(t):
			return fault.Refuse("token-not-yet-valid", "the token is not valid until %s", printable.Time(t))
		case name == "exp" && !now.Before(t):
			return fault.Refuse("token-expired", "the token expired at %s; --at checks it at an earlier time", printable.Time(t))
		case name == "exp":
			result.Passed("token-expiry")
		}
	}
	return nil
}
