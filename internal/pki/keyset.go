package pki

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"

	"github.com/rvctl/rvctl/internal/input"
)

// The bounds of a key set.
const (
	maxKeys         = 256
	maxKeySetSize   = 4 << 20
	maxKeySetValues = 500_000
)

// ParseKeys reads the keys that a user pins: a JSON Web Key Set, one JSON Web
// Key, or a public key or certificate in PEM.
func ParseKeys(data []byte) ([]crypto.PublicKey, error) {
	if len(data) > maxKeySetSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB for a key set", maxKeySetSize>>20)
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	switch {
	case input.IsJSON(text):
		return parseKeySet(text)
	case bytes.Contains(text, []byte("-----BEGIN CERTIFICATE")):
		certs, err := ParseCertificates(text)
		if err != nil {
			return nil, err
		}
		if len(certs) > 1 {
			return nil, errors.New("holds several certificates; give only the one whose key signs")
		}
		return []crypto.PublicKey{certs[0].PublicKey}, nil
	}
	key, err := ParsePublic(text)
	if err != nil {
		return nil, err
	}
	return []crypto.PublicKey{key}, nil
}

func parseKeySet(text []byte) ([]crypto.PublicKey, error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := input.JSONWithin(text, &set, maxKeySetValues); err != nil {
		return nil, err
	}
	if set.Keys == nil {
		set.Keys = []json.RawMessage{text}
	}
	if len(set.Keys) > maxKeys {
		return nil, fmt.Errorf("holds %d keys, and the limit is %d", len(set.Keys), maxKeys)
	}
	var keys []crypto.PublicKey
	for i, entry := range set.Keys {
		key, err := parseJWK(entry)
		if err != nil {
			return nil, fmt.Errorf("key %d: %w", i+1, err)
		}
		if key != nil {
			keys = append(keys, key)
		}
	}
	switch {
	case len(set.Keys) == 0:
		return nil, errors.New("holds no key")
	case len(keys) == 0:
		return nil, errors.New(`holds no key for signatures: a key with "use": "enc" is for encryption; if this one does sign, remove that member`)
	}
	return keys, nil
}

// parseJWK returns nil for a key that is meant for encryption.
func parseJWK(entry []byte) (crypto.PublicKey, error) {
	var members struct {
		Use   string   `json:"use"`
		N     string   `json:"n"`
		X     string   `json:"x"`
		Chain []string `json:"x5c"`
	}
	if err := input.JSON(entry, &members); err != nil || members.Use == "enc" {
		return nil, err
	}
	// Trustee writes these in base64url, against the standard, and go-jose refuses that.
	var chain [][]byte
	for _, text := range members.Chain {
		chain = append(chain, input.Base64(text))
	}
	// Azure's entries hold only a certificate, which go-jose does not take for a key.
	if members.N == "" && members.X == "" && len(chain) > 0 {
		cert, err := x509.ParseCertificate(chain[0])
		if err != nil {
			return nil, err
		}
		return cert.PublicKey, nil
	}
	if len(chain) > 0 {
		var err error
		if entry, err = withMember(entry, "x5c", chain); err != nil {
			return nil, err
		}
	}
	var key jose.JSONWebKey
	if err := key.UnmarshalJSON(entry); err != nil {
		return nil, fmt.Errorf("not a JSON Web Key: %w", err)
	}
	if !key.IsPublic() {
		return nil, errors.New("is a secret or private key, where a public one is needed")
	}
	return key.Key, nil
}

func withMember(object []byte, name string, value any) ([]byte, error) {
	var members map[string]any
	if err := input.JSON(object, &members); err != nil {
		return nil, err
	}
	members[name] = value
	return json.Marshal(members)
}
