package manifest

import (
	"cmp"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

const (
	maxMembers = 64 // of one object in a bundle
	// maxWrapping is the depth of sourceBundle.content.dsseEnvelope, the deepest place that Trustee reads.
	maxWrapping = 3
)

// findings collects every copy of the payload that any reader might find in a document.
type findings struct{ copies []payloadCopy }

type payloadCopy struct {
	place
	payloadType string
	payload     []byte
	enveloped   bool
}

// A place is where in a document something stands.
type place struct {
	path  string
	depth int
	// lookalike is set under a member such as "releasepayload", which is not
	// the real one but passes for it with readers that ignore case. What stands
	// there is compared with the payload, and never used.
	lookalike bool
}

func (p place) String() string { return cmp.Or(p.path, "the top of the document") }

func (p place) member(name, want string) place {
	return place{strings.TrimPrefix(p.path+"."+name, "."), p.depth + 1, p.lookalike || name != want}
}

type object map[string]jsontext.Value

// like returns the names of the members that are, or pass for, want.
func (o object) like(want string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(o)), func(name string) bool {
		return !strings.EqualFold(withoutSeparators.Replace(name), want) || !o.has(name)
	})
}

var withoutSeparators = strings.NewReplacer("_", "", "-", "")

func (o object) has(name string) bool { return o[name] != nil && o[name].Kind() != 'n' }

// walk notes the payloads in and under one object, and returns the signatures.
func (f *findings) walk(raw jsontext.Value, at place) ([]*Signature, error) {
	if input.CountsOver(raw, maxMembers) {
		return nil, fmt.Errorf("%s has more than the limit of %d members", at, maxMembers)
	}
	var o object
	if err := input.JSON(raw, &o); err != nil {
		return nil, err
	}
	for name := range o {
		// Trustee's JSON library can replace an object with such a member by the JSON in its text.
		if strings.HasPrefix(name, "$serde_json::") {
			return nil, fault.Refuse("envelope-mismatch", "%s has the member %.60q, which can hide another payload; the bundle was edited", at, name)
		}
	}
	f.noteBarePayloads(raw, o, at)
	signatures, err := f.readEnvelope(o, at)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", at, err)
	}
	for _, want := range []string{"dsseEnvelope", "content", "sourceBundle", "sigstoreBundles"} {
		for _, name := range o.like(want) {
			inner, err := f.descend(o[name], at.member(name, want))
			if err != nil {
				return nil, err
			}
			signatures = append(signatures, inner...)
		}
	}
	if at.lookalike {
		return nil, nil
	}
	if len(signatures) == 0 {
		signatures = []*Signature{{}} // holds material whose envelope stands elsewhere
	}
	if err := readMaterial(o, signatures); err != nil {
		return nil, fmt.Errorf("%s: %w", at, err)
	}
	return signatures, nil
}

// descend walks an object, or each object of a list.
func (f *findings) descend(raw jsontext.Value, at place) ([]*Signature, error) {
	switch {
	case at.depth > maxWrapping:
		return nil, fmt.Errorf("%s is wrapped more than %d deep", at, maxWrapping)
	case len(f.copies) > 2*maxEntries:
		return nil, errTooManyDocuments
	case raw.Kind() == '{':
		return f.walk(raw, at)
	case raw.Kind() != '[':
		return nil, fmt.Errorf("%s should be a JSON object", at)
	case input.CountsOver(raw, maxEntries):
		return nil, errTooManyEntries
	}
	var items []jsontext.Value
	if err := input.JSON(raw, &items); err != nil {
		return nil, err
	}
	var signatures []*Signature
	for i, item := range items {
		if len(signatures) > 2*maxEntries {
			return nil, errTooManyEntries
		}
		inner, err := f.descend(item, place{fmt.Sprintf("%s[%d]", at.path, i), at.depth + 1, at.lookalike})
		if err != nil {
			return nil, err
		}
		signatures = append(signatures, inner...)
	}
	return signatures, nil
}

func (f *findings) noteBarePayloads(raw jsontext.Value, o object, at place) {
	for _, bare := range []struct{ marker, payloadType string }{
		{"measurements", ReleaseType}, {"predicateType", StatementType}, {"subject", StatementType}, {"subjects", StatementType},
	} {
		if names := o.like(bare.marker); len(names) > 0 {
			here := place{at.path, at.depth, at.lookalike || !o.has(bare.marker)}
			f.copies = append(f.copies, payloadCopy{place: here, payloadType: bare.payloadType, payload: raw})
			break
		}
	}
	for _, name := range o.like("releasePayload") {
		f.copies = append(f.copies, payloadCopy{place: at.member(name, "releasePayload"), payloadType: ReleaseType, payload: o[name]})
	}
}

// readEnvelope reads o as a DSSE envelope, if it has a payload.
func (f *findings) readEnvelope(o object, at place) ([]*Signature, error) {
	payloadNames, typeNames := o.like("payload"), o.like("payloadType")
	switch {
	case len(payloadNames) == 0:
		return nil, nil
	case len(typeNames) == 0:
		return nil, errors.New("the envelope has no payloadType")
	}
	for _, payloadName := range payloadNames {
		payload, err := decodeBase64(o[payloadName])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", payloadName, err)
		}
		for _, typeName := range typeNames {
			found := payloadCopy{place: at, payload: payload, enveloped: true}
			if payloadName != "payload" || typeName != "payloadType" {
				found.place = at.member(payloadName, "payload")
				found.lookalike = true
			}
			if err := input.JSON(o[typeName], &found.payloadType); err != nil {
				return nil, fmt.Errorf("%s: %w", typeName, err)
			}
			f.copies = append(f.copies, found)
		}
	}
	if !o.has("signatures") {
		return nil, nil
	}
	return readSignatures(o["signatures"])
}

func readSignatures(raw jsontext.Value) ([]*Signature, error) {
	if input.CountsOver(raw, maxSigners) {
		return nil, errTooManySigners
	}
	var list []struct {
		Sig jsontext.Value `json:"sig"`
		// Cert is where slsa-github-generator up to v2.0.0 puts the certificate.
		Cert jsontext.Value `json:"cert"`
	}
	if err := input.JSON(raw, &list); err != nil {
		return nil, fmt.Errorf("signatures: %w", err)
	}
	var signatures []*Signature
	for _, item := range list {
		sig, err := decodeBase64(item.Sig)
		if err != nil {
			return nil, fmt.Errorf("sig: %w", err)
		}
		if len(sig) > 0 {
			signatures = append(signatures, &Signature{Bytes: sig, Certificate: decodeCertificate(item.Cert)})
		}
	}
	return signatures, nil
}

// decodeCertificate returns nil for all but a certificate in PEM, since DSSE does not define the member.
func decodeCertificate(raw jsontext.Value) []byte {
	var text string
	if raw.Kind() == '"' && input.JSON(raw, &text) == nil {
		if block, _ := pem.Decode([]byte(text)); block != nil && block.Type == "CERTIFICATE" {
			return block.Bytes
		}
	}
	return nil
}

// decodeBase64 reads a JSON string in either alphabet, as DSSE asks.
func decodeBase64(raw jsontext.Value) ([]byte, error) {
	var text string
	if raw.Kind() == '"' && input.JSON(raw, &text) == nil {
		for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.URLEncoding} {
			if data, err := encoding.Strict().DecodeString(text); err == nil {
				return data, nil
			}
		}
	}
	return nil, errors.New("is not base64 text")
}
