package rekor

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/go-openapi/swag/conv"
	"github.com/secure-systems-lab/go-securesystemslib/dsse"
	"github.com/sigstore/rekor/pkg/generated/models"

	"github.com/rvctl/rvctl/internal/input"
)

// A Body is what a log entry says: who signed which digest.
type Body struct {
	Kind, Version string
	// Digest is of the payload for the kinds dsse and intoto. For hashedrekord
	// it is of the signed bytes, which for an envelope are its PAE.
	Digest     []byte
	Hash       crypto.Hash
	Signatures []LoggedSignature
}

// A LoggedSignature is a signature in an entry, with the key that the log checked it by.
type LoggedSignature struct {
	Bytes []byte
	// Key or Certificate is set, in DER.
	Key, Certificate []byte
}

// PublicKey returns the key that made s, or nil if it cannot be read.
func (s LoggedSignature) PublicKey() crypto.PublicKey {
	if s.Certificate == nil {
		key, _ := x509.ParsePKIXPublicKey(s.Key)
		return key
	}
	certificate, err := x509.ParseCertificate(s.Certificate)
	if err != nil {
		return nil
	}
	return certificate.PublicKey
}

// Covers reports whether b is about this payload. Only a hashedrekord entry
// covers the type; for the others the signature does.
func (b *Body) Covers(payloadType string, payload []byte) bool {
	if b.Kind != "hashedrekord" {
		sum := sha256.Sum256(payload)
		return b.Hash == crypto.SHA256 && bytes.Equal(b.Digest, sum[:])
	}
	h := b.Hash.New()
	h.Write(dsse.PAE(payloadType, payload))
	return bytes.Equal(b.Digest, h.Sum(nil))
}

// ParseBody reads the canonical body of a dsse, hashedrekord or intoto entry.
// sigstore-go's reader lacks dsse 0.0.2, which Trustee's script writes.
func ParseBody(canonical []byte) (*Body, error) {
	var outer struct {
		Kind       string         `json:"kind"`
		APIVersion string         `json:"apiVersion"`
		Spec       jsontext.Value `json:"spec"`
	}
	if err := input.JSON(canonical, &outer); err != nil {
		return nil, err
	}
	read, ok := specReaders[outer.Kind+" "+outer.APIVersion]
	if !ok {
		return nil, fmt.Errorf("%.40q %.20s is not a kind of entry that records a DSSE signature", outer.Kind, outer.APIVersion)
	}
	body := &Body{Kind: outer.Kind, Version: outer.APIVersion}
	if err := read(outer.Spec, body); err != nil {
		return nil, err
	}
	if body.Hash == 0 || len(body.Digest) != body.Hash.Size() {
		return nil, errors.New("has no SHA-2 digest of what was signed")
	}
	return body, nil
}

var specReaders = map[string]func(spec []byte, into *Body) error{
	"dsse 0.0.1":         readDSSEV1,
	"hashedrekord 0.0.1": readHashedRekordV1,
	"intoto 0.0.2":       readInTotoV1,
	"dsse 0.0.2":         readDSSEV2,
	"hashedrekord 0.0.2": readHashedRekordV2,
}

var hashes = map[string]crypto.Hash{
	"sha256": crypto.SHA256, "SHA2_256": crypto.SHA256,
	"sha384": crypto.SHA384, "SHA2_384": crypto.SHA384,
	"sha512": crypto.SHA512, "SHA2_512": crypto.SHA512,
}

func (b *Body) setDigestV1(algorithm, value *string) (err error) {
	b.Hash = hashes[conv.Value(algorithm)]
	b.Digest, err = hex.DecodeString(conv.Value(value))
	return err
}

func (b *Body) addV1(signature, verifierPEM []byte) {
	logged := LoggedSignature{Bytes: signature}
	if block, _ := pem.Decode(verifierPEM); block != nil && strings.HasSuffix(block.Type, "CERTIFICATE") {
		logged.Certificate = block.Bytes
	} else if block != nil {
		logged.Key = block.Bytes
	}
	b.Signatures = append(b.Signatures, logged)
}

// In Rekor's models any member may be nil, so each is read through conv.Value.

func readDSSEV1(data []byte, b *Body) error {
	var spec models.DSSEV001Schema
	if err := input.JSON(data, &spec); err != nil {
		return err
	}
	for _, s := range conv.ValueSlice(spec.Signatures) {
		signature, err := base64.StdEncoding.DecodeString(conv.Value(s.Signature))
		if err != nil {
			return err
		}
		b.addV1(signature, conv.Value(s.Verifier))
	}
	hash := conv.Value(spec.PayloadHash)
	return b.setDigestV1(hash.Algorithm, hash.Value)
}

func readHashedRekordV1(data []byte, b *Body) error {
	var spec models.HashedrekordV001Schema
	if err := input.JSON(data, &spec); err != nil {
		return err
	}
	signature, hash := conv.Value(spec.Signature), conv.Value(conv.Value(spec.Data).Hash)
	b.addV1(signature.Content, conv.Value(signature.PublicKey).Content)
	return b.setDigestV1(hash.Algorithm, hash.Value)
}

func readInTotoV1(data []byte, b *Body) error {
	var spec models.IntotoV002Schema
	if err := input.JSON(data, &spec); err != nil {
		return err
	}
	content := conv.Value(spec.Content)
	for _, s := range conv.ValueSlice(conv.Value(content.Envelope).Signatures) {
		signature, err := base64.StdEncoding.AppendDecode(nil, conv.Value(s.Sig)) // this kind encodes it twice
		if err != nil {
			return err
		}
		b.addV1(signature, conv.Value(s.PublicKey))
	}
	hash := conv.Value(content.PayloadHash)
	return b.setDigestV1(hash.Algorithm, hash.Value)
}

type digestV2 struct {
	Algorithm string `json:"algorithm"`
	Digest    []byte `json:"digest"`
}

type rawBytes struct {
	RawBytes []byte `json:"rawBytes"`
}

type signatureV2 struct {
	Content  []byte `json:"content"`
	Verifier struct {
		PublicKey   rawBytes `json:"publicKey"`
		Certificate rawBytes `json:"x509Certificate"`
	} `json:"verifier"`
}

func (b *Body) setV2(digest digestV2, signatures ...signatureV2) {
	b.Hash, b.Digest = hashes[digest.Algorithm], digest.Digest
	for _, s := range signatures {
		b.Signatures = append(b.Signatures, LoggedSignature{s.Content, s.Verifier.PublicKey.RawBytes, s.Verifier.Certificate.RawBytes})
	}
}

func readDSSEV2(data []byte, b *Body) error {
	var spec struct {
		DSSE struct {
			PayloadHash digestV2      `json:"payloadHash"`
			Data        digestV2      `json:"data"` // the name in early servers
			Signatures  []signatureV2 `json:"signatures"`
		} `json:"dsseV002"`
	}
	if err := input.JSON(data, &spec); err != nil {
		return err
	}
	digest := spec.DSSE.PayloadHash
	if digest.Digest == nil {
		digest = spec.DSSE.Data
	}
	b.setV2(digest, spec.DSSE.Signatures...)
	return nil
}

func readHashedRekordV2(data []byte, b *Body) error {
	var spec struct {
		HashedRekord struct {
			Data      digestV2    `json:"data"`
			Signature signatureV2 `json:"signature"`
		} `json:"hashedRekordV002"`
	}
	if err := input.JSON(data, &spec); err != nil {
		return err
	}
	b.setV2(spec.HashedRekord.Data, spec.HashedRekord.Signature)
	return nil
}
