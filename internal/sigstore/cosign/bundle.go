package cosign

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io"

	"github.com/go-json-experiment/json/jsontext"
	protobundle "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	"github.com/sigstore/sigstore-go/pkg/bundle"
	sigstore "github.com/sigstore/sigstore-go/pkg/verify"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/rekor"
)

// ArtifactType is the OCI artifact type of a bundle that refers to an image.
const ArtifactType = "application/vnd.dev.sigstore.bundle.v0.3+json"

const (
	maxBundles    = 100 // in one file
	maxLogEntries = 32  // in one bundle
)

var errTooManyBundles = fmt.Errorf("holds more than the limit of %d bundles", maxBundles)

// A Bundle is well formed, and not yet verified.
type Bundle struct {
	entity  *bundle.Bundle // without log entries
	entries []*rekor.Entry

	verification sigstore.VerificationContent
	signature    sigstore.SignatureContent
}

// ReadFile reads a file with one bundle, with one to a line, or with a package's attestations.
func ReadFile(path string) ([]*Bundle, error) { return input.ParseText(path, parseAll) }

func parseAll(data []byte) ([]*Bundle, error) {
	var bundles []*Bundle
	for decoder := jsontext.NewDecoder(bytes.NewReader(data)); ; {
		value, err := decoder.ReadValue()
		switch {
		case errors.Is(err, io.EOF) && len(bundles) > 0:
			return bundles, nil
		case errors.Is(err, io.EOF):
			return nil, errors.New("is empty, where a Sigstore bundle is needed")
		case err != nil && len(bundles) == 0: // input words the cause better
			return nil, fmt.Errorf("not a Sigstore bundle: %w", cmp.Or(input.JSON(data, &struct{}{}), err))
		case err != nil:
			return nil, fmt.Errorf("not a Sigstore bundle: %w", err)
		}
		texts, err := unwrap(value)
		if err != nil {
			return nil, err
		}
		if len(bundles)+len(texts) > maxBundles {
			return nil, errTooManyBundles
		}
		for _, text := range texts {
			b, err := Parse(text)
			if err != nil {
				return nil, err
			}
			bundles = append(bundles, b)
		}
	}
}

// Parse reads one bundle of version 0.1, 0.2 or 0.3.
func Parse(data []byte) (*Bundle, error) {
	if err := checkFormat(data); err != nil {
		return nil, err
	}
	message := new(protobundle.Bundle)
	if err := protojson.Unmarshal(data, message); err != nil {
		return nil, fmt.Errorf("malformed Sigstore bundle: %w", err)
	}
	// The entries are checked one by one, and sigstore-go would refuse a whole
	// bundle over a kind that it cannot load.
	b := &Bundle{entries: message.GetVerificationMaterial().GetTlogEntries()}
	if len(b.entries) > maxLogEntries {
		return nil, fmt.Errorf("the bundle has %d log entries, over the limit of %d", len(b.entries), maxLogEntries)
	}
	if material := message.GetVerificationMaterial(); material != nil {
		material.TlogEntries = nil
	}
	// A key ID is an unsigned hint, and sigstore-go ignores a signature that has
	// one it does not expect.
	for _, sig := range message.GetDsseEnvelope().GetSignatures() {
		sig.Keyid = ""
	}
	if envelope := message.GetDsseEnvelope(); envelope != nil && len(envelope.GetSignatures()) != 1 {
		return nil, fmt.Errorf("malformed Sigstore bundle: its envelope has %d signatures, and must have one", len(envelope.GetSignatures()))
	}
	var err error
	if b.entity, err = bundle.NewBundle(message); err == nil {
		b.verification, err = b.entity.VerificationContent()
	}
	if err == nil {
		b.signature, err = b.entity.SignatureContent()
	}
	if err != nil {
		return nil, fmt.Errorf("malformed Sigstore bundle: %w", err)
	}
	return b, nil
}

// checkFormat applies the limits on JSON, and recognises files that people
// mistake for a Sigstore bundle.
func checkFormat(data []byte) error {
	var head struct {
		MediaType       string         `json:"mediaType"`
		ReleasePayload  jsontext.Value `json:"releasePayload"`
		Base64Signature jsontext.Value `json:"base64Signature"`
		PayloadType     jsontext.Value `json:"payloadType"`
	}
	switch err := input.JSON(data, &head); {
	case err != nil:
		return fmt.Errorf("not a Sigstore bundle: %w", err)
	case head.ReleasePayload != nil:
		return errors.New("this is a release's bundle; check it with `rvctl verify`")
	case head.Base64Signature != nil:
		return errors.New("this is cosign's old bundle format; convert it with `cosign bundle create`")
	case head.MediaType == "" && head.PayloadType != nil:
		return fault.Refuse(reasonUnlogged, "this is a bare DSSE envelope, which has no log entry; ask its publisher for a Sigstore bundle, "+
			"which slsa-github-generator writes from v2.1.0")
	case head.MediaType == "":
		return errors.New(`not a Sigstore bundle: it has no "mediaType"`)
	}
	return nil
}

// checkChain refuses a bundle that brings its own root: that would gain it no
// trust, but it is a sign of a signer that expects to.
func (b *Bundle) checkChain() error {
	for _, raw := range b.entity.GetVerificationMaterial().GetX509CertificateChain().GetCertificates() {
		cert, err := x509.ParseCertificate(raw.GetRawBytes())
		if err != nil {
			return fmt.Errorf("malformed certificate in the bundle: %w", err)
		}
		if cert.CheckSignatureFrom(cert) == nil {
			return fault.Refuse(reasonCertificate, "the bundle's chain holds a root certificate, and roots come only from the trusted root")
		}
	}
	return nil
}
