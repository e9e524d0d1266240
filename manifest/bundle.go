package manifest

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	bundlepb "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	dssepb "github.com/sigstore/protobuf-specs/gen/pb-go/dsse"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
)

const sigstoreBundleType = "application/vnd.dev.sigstore.bundle.v0.3+json"

// A Bundle is a payload with the signatures and log entries that vouch for it.
// It is the same whichever shape it was read from.
type Bundle struct {
	PayloadType string
	Payload     []byte
	Signatures  []*Signature
}

// A Signature is one DSSE signature, with the material that was filed beside it.
type Signature struct {
	Bytes []byte
	// Certificate is a keyless signer's certificate, in DER.
	Certificate []byte
	// KeyHint claims which key signed. Nothing is trusted on its word.
	KeyHint string
	// Timestamps are RFC 3161 replies over Bytes.
	Timestamps [][]byte
	Entries    []*rekorpb.TransparencyLogEntry
}

// Digest returns "sha256:HEX" of the payload's canonical form. It is a
// release's identity, whoever signs it and however often it is logged.
func (b *Bundle) Digest() string {
	text, err := canonical.JSON(b.Payload)
	if err != nil {
		text = b.Payload
	}
	return fmt.Sprintf("sha256:%x", sha256.Sum256(text))
}

// Entries returns the log entries of all signatures.
func (b *Bundle) Entries() []*rekorpb.TransparencyLogEntry {
	var entries []*rekorpb.TransparencyLogEntry
	for _, signature := range b.Signatures {
		entries = append(entries, signature.Entries...)
	}
	return entries
}

// Add adds a signature, or joins its material to that of the same one in b.
func (b *Bundle) Add(s *Signature) error {
	i := slices.IndexFunc(b.Signatures, func(have *Signature) bool {
		return bytes.Equal(have.Bytes, s.Bytes) &&
			(have.Certificate == nil || s.Certificate == nil || bytes.Equal(have.Certificate, s.Certificate))
	})
	if i < 0 {
		if i = len(b.Signatures); i == maxSigners {
			return errTooManySigners
		}
		b.Signatures = append(b.Signatures, &Signature{Bytes: s.Bytes})
	}
	have := b.Signatures[i]
	if have.Certificate == nil {
		have.Certificate = s.Certificate
	}
	have.KeyHint = cmp.Or(have.KeyHint, s.KeyHint)
	for _, timestamp := range s.Timestamps {
		if !slices.ContainsFunc(have.Timestamps, func(t []byte) bool { return bytes.Equal(t, timestamp) }) {
			have.Timestamps = append(have.Timestamps, timestamp)
		}
	}
	for _, entry := range s.Entries {
		if !slices.ContainsFunc(have.Entries, func(e *rekorpb.TransparencyLogEntry) bool { return proto.Equal(e, entry) }) {
			have.Entries = append(have.Entries, entry)
		}
	}
	switch {
	case len(have.Timestamps) > maxTimestamps:
		return errTooManyTimestamps
	case len(b.Entries()) > maxEntries:
		return errTooManyEntries
	}
	return nil
}

var (
	errTooManySigners    = fmt.Errorf("a bundle may hold at most %d signers", maxSigners)
	errTooManyEntries    = fmt.Errorf("a bundle may hold at most %d log entries", maxEntries)
	errTooManyTimestamps = fmt.Errorf("a signature may have at most %d timestamps", maxTimestamps)
)

type envelope struct {
	Payload     []byte              `json:"payload"`
	PayloadType string              `json:"payloadType"`
	Signatures  []envelopeSignature `json:"signatures"`
}

type envelopeSignature struct {
	Sig []byte `json:"sig"`
}

func (b *Bundle) envelope() envelope {
	e := envelope{Payload: b.Payload, PayloadType: b.PayloadType}
	for _, signature := range b.Signatures {
		e.Signatures = append(e.Signatures, envelopeSignature{signature.Bytes})
	}
	return e
}

// MarshalEnvelope returns the bare DSSE envelope.
func (b *Bundle) MarshalEnvelope() ([]byte, error) { return marshalFile(b.envelope()) }

// Marshal returns the bundle as a file. Trustee's importer reads the first
// members, and sigstoreBundles has a standard bundle for each signer and log:
//
//	{"releasePayload": …, "dsseEnvelope": …, "rekorEntryV1": …, "sigstoreBundles": […]}
func (b *Bundle) Marshal() ([]byte, error) {
	file := struct {
		ReleasePayload  jsontext.Value   `json:"releasePayload,omitzero"`
		Envelope        envelope         `json:"dsseEnvelope"`
		EntryV1         jsontext.Value   `json:"rekorEntryV1,omitzero"`
		EntryV2         jsontext.Value   `json:"rekorEntryV2,omitzero"`
		SigstoreBundles []jsontext.Value `json:"sigstoreBundles"`
	}{Envelope: b.envelope()}
	if b.PayloadType == ReleaseType {
		file.ReleasePayload = b.Payload
	}

	for _, signature := range b.Signatures {
		groups := slices.Collect(slices.Chunk(signature.Entries, 1))
		if len(groups) == 0 && (signature.Certificate != nil || signature.Timestamps != nil) {
			groups = append(groups, nil) // not logged, but its material must not be lost
		}
		for _, entries := range groups {
			standard, err := protojson.Marshal(b.sigstoreBundle(signature, entries))
			if err != nil {
				return nil, err
			}
			file.SigstoreBundles = append(file.SigstoreBundles, standard)
		}
	}

	// Trustee's importer refuses a bundle with any kind but dsse in these members.
	var err error
	if entry := b.firstDSSEEntry("0.0.1"); entry != nil {
		if file.EntryV1, err = rekorapi.MarshalV1(entry); err != nil {
			return nil, err
		}
	}
	if entry := b.firstDSSEEntry("0.0.2"); entry != nil {
		if file.EntryV2, err = protojson.Marshal(entry); err != nil {
			return nil, err
		}
	}
	return marshalFile(file)
}

func (b *Bundle) firstDSSEEntry(version string) *rekorpb.TransparencyLogEntry {
	for _, entry := range b.Entries() {
		if kind := entry.GetKindVersion(); kind.GetKind() == "dsse" && kind.GetVersion() == version && len(entry.GetCanonicalizedBody()) > 0 {
			return entry
		}
	}
	return nil
}

// MarshalSigstore returns one of b's signatures as a plain Sigstore bundle.
func (b *Bundle) MarshalSigstore(s *Signature) ([]byte, error) {
	standard, err := protojson.Marshal(b.sigstoreBundle(s, s.Entries))
	if err != nil {
		return nil, err
	}
	return marshalFile(jsontext.Value(standard))
}

func (b *Bundle) sigstoreBundle(s *Signature, entries []*rekorpb.TransparencyLogEntry) *bundlepb.Bundle {
	material := &bundlepb.VerificationMaterial{
		Content:     &bundlepb.VerificationMaterial_PublicKey{PublicKey: &commonpb.PublicKeyIdentifier{Hint: s.KeyHint}},
		TlogEntries: entries,
	}
	if s.Certificate != nil {
		material.Content = &bundlepb.VerificationMaterial_Certificate{Certificate: &commonpb.X509Certificate{RawBytes: s.Certificate}}
	}
	if s.Timestamps != nil {
		stamps := &bundlepb.TimestampVerificationData{}
		for _, timestamp := range s.Timestamps {
			stamps.Rfc3161Timestamps = append(stamps.Rfc3161Timestamps, &commonpb.RFC3161SignedTimestamp{SignedTimestamp: timestamp})
		}
		material.TimestampVerificationData = stamps
	}
	return &bundlepb.Bundle{
		MediaType:            sigstoreBundleType,
		VerificationMaterial: material,
		Content: &bundlepb.Bundle_DsseEnvelope{DsseEnvelope: &dssepb.Envelope{
			Payload: b.Payload, PayloadType: b.PayloadType, Signatures: []*dssepb.Signature{{Sig: s.Bytes}},
		}},
	}
}

// marshalFile also evens out the spacing that protojson varies on purpose.
func marshalFile(v any) ([]byte, error) {
	data, err := json.Marshal(v, jsontext.WithIndent("  "))
	return append(data, '\n'), err
}
