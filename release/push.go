package release

import (
	"context"
	"slices"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
)

// A Part is what to push of a published document. Only the bundle has the log entries.
type Part string

// The parts, as Trustee's script names them.
const (
	WholeBundle  Part = "bundle"
	PayloadOnly  Part = "payload"
	EnvelopeOnly Part = "dsse"
)

// CheckPush reports what would stop [Push], and stores nothing.
func CheckPush(ctx context.Context, reference string, part Part) error {
	if err := part.Check(); err != nil {
		return err
	}
	return oci.CheckPush(ctx, reference)
}

// Check reports whether p is one of the parts.
func (p Part) Check() error {
	known := []string{string(WholeBundle), string(PayloadOnly), string(EnvelopeOnly)}
	if !slices.Contains(known, string(p)) {
		return input.Unknown("artifact to push", string(p), known)
	}
	return nil
}

// Push stores a part of p at an oci:// or oci-layout:// reference, with
// Trustee's media types, and returns the digest of its OCI manifest.
func Push(ctx context.Context, reference string, p *Published, part Part) (digest string, err error) {
	if err := part.Check(); err != nil {
		return "", err
	}
	artifactType := "application/vnd.trustee.rv.release"
	if p.Bundle.PayloadType == manifest.RevocationType {
		artifactType = "application/vnd.rvctl.revocation"
	}
	document := oci.Document{ArtifactType: artifactType + ".bundle", MediaType: artifactType + ".bundle+json", Data: p.File}
	switch part {
	case PayloadOnly:
		document = oci.Document{ArtifactType: artifactType, MediaType: p.Bundle.PayloadType, Data: p.Bundle.Payload}
	case EnvelopeOnly:
		document = oci.Document{ArtifactType: "application/vnd.dsse.envelope", MediaType: "application/vnd.dsse.envelope.v1+json"}
		if document.Data, err = p.Bundle.MarshalEnvelope(); err != nil {
			return "", err
		}
	}
	return oci.Push(ctx, reference, document)
}
