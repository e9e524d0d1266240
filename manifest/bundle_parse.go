package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/input"
)

// ParseBundles reads every shape that Trustee's importer reads: our bundle, the
// release script's, a Sigstore bundle, a bare envelope, a bare payload, and an
// array or JSON lines of those. Only the last two can give several bundles, one
// for each distinct payload.
//
// Trustee takes its values from whichever copy of the payload it meets first,
// so a bundle whose copies differ is refused here.
func ParseBundles(data []byte) ([]*Bundle, error) {
	if len(data) > input.MaxSize {
		return nil, input.ErrTooLarge
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	documents, err := splitDocuments(bytes.TrimSpace(text))
	if err != nil {
		return nil, err
	}
	var bundles []*Bundle
	for _, document := range documents {
		bundle, err := parseDocument(document)
		if err != nil {
			return nil, err
		}
		if bundles, err = join(bundles, bundle); err != nil {
			return nil, err
		}
	}
	return bundles, nil
}

// ParseBundle is [ParseBundles] for callers that need exactly one.
func ParseBundle(data []byte) (*Bundle, error) {
	bundles, err := ParseBundles(data)
	if err != nil {
		return nil, err
	}
	if len(bundles) > 1 {
		return nil, fmt.Errorf("holds %d different payloads, where one is needed", len(bundles))
	}
	return bundles[0], nil
}

var errTooManyDocuments = fmt.Errorf("one file may hold at most %d envelopes or payloads", maxDocuments)

func splitDocuments(text []byte) ([]jsontext.Value, error) {
	var documents []jsontext.Value
	first, _, multiline := bytes.Cut(text, []byte("\n"))
	switch {
	case bytes.HasPrefix(text, []byte("[")):
		if input.CountsOver(text, maxDocuments) {
			return nil, errTooManyDocuments
		}
		if err := input.JSON(text, &documents); err != nil {
			return nil, err
		}
		if len(documents) == 0 {
			return nil, errNoPayload
		}
	case multiline && jsontext.Value(first).IsValid():
		for line := range bytes.Lines(text) {
			if line = bytes.TrimSpace(line); len(line) > 0 {
				if documents = append(documents, line); len(documents) > maxDocuments {
					return nil, errTooManyDocuments
				}
			}
		}
	default:
		documents = append(documents, text)
	}
	return documents, nil
}

// join adds next to bundles, or to the one of them that has its payload.
func join(bundles []*Bundle, next *Bundle) ([]*Bundle, error) {
	i := slices.IndexFunc(bundles, func(b *Bundle) bool {
		return b.PayloadType == next.PayloadType && bytes.Equal(b.Payload, next.Payload)
	})
	if i < 0 {
		return append(bundles, next), nil
	}
	for _, signature := range next.Signatures {
		if err := bundles[i].Add(signature); err != nil {
			return nil, err
		}
	}
	return bundles, nil
}

var errNoPayload = errors.New("holds no release: it is not a bundle, a DSSE envelope or a manifest")

// explainNoPayload names the command for a file that people mistake for a release.
func explainNoPayload(document jsontext.Value) error {
	var o object
	switch err := input.JSON(document, &o); {
	case err != nil:
		return err
	case o.has("rv_list"):
		return errors.New("holds no release: it is a reference value list; give it to `rvctl set-reference-value-list --rv-list FILE`")
	case o.has("attestations"), o.has("attestation_bundles"), o.has("verification_material"):
		return errors.New("holds no release: it has a package's attestations, as npm or PyPI serves them; check them with `rvctl verify-bundle`")
	case o.has("messageSignature"):
		return errors.New("holds no release: it is the signature of a file; check it with `rvctl verify-bundle`")
	}
	return errNoPayload
}

func parseDocument(document jsontext.Value) (*Bundle, error) {
	var found findings
	signatures, err := found.walk(document, place{})
	if err != nil {
		return nil, err
	}
	bundle, err := found.agreedPayload()
	if errors.Is(err, errNoPayload) {
		return nil, explainNoPayload(document)
	}
	if err != nil {
		return nil, err
	}
	first := slices.IndexFunc(signatures, func(s *Signature) bool { return s.Bytes != nil })
	if first < 0 {
		return bundle, nil
	}
	for _, signature := range signatures {
		if signature.Bytes == nil {
			signature.Bytes = signatures[first].Bytes
		}
		if err := bundle.Add(signature); err != nil {
			return nil, err
		}
	}
	return bundle, nil
}

// agreedPayload returns the payload, if every copy of it is the same.
func (f *findings) agreedPayload() (*Bundle, error) {
	i := slices.IndexFunc(f.copies, func(c payloadCopy) bool { return !c.lookalike && c.enveloped })
	if i < 0 {
		i = slices.IndexFunc(f.copies, func(c payloadCopy) bool { return !c.lookalike })
	}
	if i < 0 {
		return nil, errNoPayload
	}
	chosen := f.copies[i]
	for _, other := range f.copies {
		switch {
		case other.enveloped && !bytes.Equal(other.payload, chosen.payload):
			return nil, fault.Refuse("envelope-mismatch", "%s holds another payload than %s; the bundle was edited", other.place, chosen.place)
		case !other.enveloped && !canonical.Same(other.payload, chosen.payload):
			return nil, fault.Refuse("payload-mismatch", "%s differs from the payload in %s; the bundle was edited", other.place, chosen.place)
		case other.enveloped && other.payloadType != chosen.payloadType:
			return nil, fault.Refuse("payload-type", "%s has the payload type %.120q, but %s has %.120q; the bundle was edited",
				other.place, other.payloadType, chosen.place, chosen.payloadType)
		}
	}
	bundle := &Bundle{PayloadType: chosen.payloadType, Payload: chosen.payload}
	if chosen.enveloped {
		return bundle, nil
	}
	bundle.Payload = bytes.Clone(chosen.payload)
	return bundle, (*jsontext.Value)(&bundle.Payload).Compact()
}
