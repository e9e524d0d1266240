package kbsapi

import (
	"crypto"
	"crypto/rsa"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/lestrrat-go/jwx/v3/jwa"
	"github.com/lestrrat-go/jwx/v3/jwe"

	"github.com/rvctl/rvctl/internal/format/claims"
)

const minRSABits, maxRSABits = 2048, 8192

// A wireKey has the members of a JSON Web Key that Trustee hashes. It drops all others.
type wireKey struct {
	Type      string `json:"kty"`
	Algorithm string `json:"alg"`
	Curve     string `json:"crv"`
	X         string `json:"x"`
	Y         string `json:"y"`
	N         string `json:"n"`
	E         string `json:"e"`
}

// A guestKey is read from the very members that the evidence must be bound to.
type guestKey struct {
	members   map[string]string
	public    crypto.PublicKey
	algorithm jwa.KeyEncryptionAlgorithm
}

func (w wireKey) parse() (*guestKey, error) {
	k := &guestKey{members: map[string]string{"kty": w.Type, "alg": w.Algorithm}}
	switch w.Type + " " + w.Algorithm {
	case "EC ECDH-ES+A256KW":
		k.algorithm, k.members["crv"], k.members["x"], k.members["y"] = jwa.ECDH_ES_A256KW(), w.Curve, w.X, w.Y
	case "RSA RSA-OAEP-256":
		k.algorithm, k.members["n"], k.members["e"] = jwa.RSA_OAEP_256(), w.N, w.E
	case "RSA RSA1_5":
		k.algorithm, k.members["n"], k.members["e"] = jwa.RSA1_5(), w.N, w.E
	default:
		return nil, fmt.Errorf("kty %.20q with alg %.20q is not served; use EC with ECDH-ES+A256KW, or RSA with RSA-OAEP-256", w.Type, w.Algorithm)
	}
	var key jose.JSONWebKey
	if err := key.UnmarshalJSON([]byte(claims.Text(k.members))); err != nil {
		return nil, err
	}
	if public, ok := key.Key.(*rsa.PublicKey); ok {
		if bits := public.N.BitLen(); bits < minRSABits || bits > maxRSABits || public.E < 3 || public.E%2 == 0 {
			return nil, fmt.Errorf("an RSA key needs %d to %d bits, and an odd exponent above 1", minRSABits, maxRSABits)
		}
	}
	k.public = key.Key
	return k, nil
}

// encrypt returns a flattened JWE. Guests write its header again, with sorted members, and
// authenticate that text. So this uses jwx, which sorts them: go-jose puts kty before crv.
func (k *guestKey) encrypt(content []byte) (string, error) {
	compact, err := jwe.Encrypt(content, jwe.WithKey(k.algorithm, k.public), jwe.WithContentEncryption(jwa.A256GCM()))
	if err != nil {
		return "", err
	}
	// From the compact form, in which no part of the header is left unprotected.
	parts := strings.Split(string(compact), ".")
	if len(parts) != 5 {
		return "", errors.New("the JWE does not have five parts")
	}
	return claims.Text(map[string]string{"protected": parts[0], "encrypted_key": parts[1], "iv": parts[2], "ciphertext": parts[3], "tag": parts[4]}), nil
}
