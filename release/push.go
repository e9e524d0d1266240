package release

import (
	"context"
	"fmt"

	"github.com/rvctl/rvctl/internal/repository"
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

// Push stores a part of p at an oci:// or oci-layout:// reference, with
// Trustee's media types, and returns the digest of its OCI manifest.
func Push(ctx context.Context, reference string, p *Published, part Part) (digest string, err error) {
	document := repository.Document(p.Bundle.PayloadType, p.File)
	switch part {
	case WholeBundle:
	case PayloadOnly:
		document = oci.Document{ArtifactType: repository.ArtifactType(p.Bundle.PayloadType), MediaType: p.Bundle.PayloadType, Data: p.Bundle.Payload, Name: "release_payload.json"}
	case EnvelopeOnly:
		document = oci.Document{ArtifactType: "application/vnd.dsse.envelope", MediaType: "application/vnd.dsse.envelope.v1+json", Name: "release.dsse.json"}
		if document.Data, err = p.Bundle.MarshalEnvelope(); err != nil {
			return "", err
		}
	default:
		return "", fmt.Errorf("a bundle has no part %q", part)
	}
	return oci.Push(ctx, reference, document)
}
