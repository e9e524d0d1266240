package manifest

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
	bundlepb "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
)

// maxMaterialValues bounds what the decoders allocate. A real entry has a few dozen values.
const maxMaterialValues = 128 * maxEntries

var lenientProto = protojson.UnmarshalOptions{DiscardUnknown: true}

// readMaterial files o's log entries, certificate and timestamps under the first
// of the signatures found in o. Which signature an entry is really for,
// verification reads from the entry itself.
func readMaterial(o object, signatures []*Signature) error {
	for _, member := range []struct {
		name string
		read func(jsontext.Value, []*Signature) error
	}{{"rekorEntryV1", readEntryV1}, {"rekorEntryV2", readEntryV2}, {"verificationMaterial", readSigstoreMaterial}} {
		if !o.has(member.name) {
			continue
		}
		if bytes.Count(o[member.name], []byte(",")) > maxMaterialValues {
			return fmt.Errorf("%s has more than the limit of %d values", member.name, maxMaterialValues)
		}
		if err := member.read(o[member.name], signatures); err != nil {
			return fmt.Errorf("%s: %w", member.name, err)
		}
	}
	return nil
}

func readEntryV1(raw jsontext.Value, signatures []*Signature) error {
	reply, err := rekorapi.ParseV1(raw)
	if err == nil {
		fileEntry(reply.Entry, signatures)
	}
	return err
}

func readEntryV2(raw jsontext.Value, signatures []*Signature) error {
	entry := &rekorpb.TransparencyLogEntry{}
	err := lenientProto.Unmarshal(raw, entry)
	if err == nil {
		fileEntry(entry, signatures)
	}
	return err
}

// fileEntry leaves out the copy, made for Trustee, of an entry that may be a later signer's.
func fileEntry(entry *rekorpb.TransparencyLogEntry, signatures []*Signature) {
	filed := (&Bundle{Signatures: signatures}).Entries()
	if !slices.ContainsFunc(filed, func(e *rekorpb.TransparencyLogEntry) bool { return proto.Equal(e, entry) }) {
		signatures[0].Entries = append(signatures[0].Entries, entry)
	}
}

func readSigstoreMaterial(raw jsontext.Value, signatures []*Signature) error {
	var material bundlepb.VerificationMaterial
	if err := lenientProto.Unmarshal(raw, &material); err != nil {
		return err
	}
	timestamps := material.GetTimestampVerificationData().GetRfc3161Timestamps()
	switch {
	case len(material.GetTlogEntries()) > maxEntries:
		return errTooManyEntries
	case len(timestamps) > maxTimestamps:
		return errTooManyTimestamps
	}
	s := signatures[0]
	s.Entries = append(s.Entries, material.GetTlogEntries()...)
	s.KeyHint = material.GetPublicKey().GetHint()
	s.Certificate = material.GetCertificate().GetRawBytes()
	if chain := material.GetX509CertificateChain().GetCertificates(); len(chain) > 0 {
		s.Certificate = chain[0].GetRawBytes()
	}
	for _, timestamp := range timestamps {
		s.Timestamps = append(s.Timestamps, timestamp.GetSignedTimestamp())
	}
	return nil
}
