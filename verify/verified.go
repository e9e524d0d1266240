package verify

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// Insecure says which check a weaker mode left out. It is empty if none was.
type Insecure string

// The weaker modes.
const (
	Unsigned Insecure = "unsigned"
	Unlogged Insecure = "unlogged"
)

// Verified is a bundle that passed [Policy.Verify]. Callers must not change
// what its methods return.
type Verified struct {
	policy   *Policy
	bundle   *manifest.Bundle
	digest   string
	vouchers []Voucher
	insecure Insecure

	// At most one of these is set.
	manifest   *manifest.Manifest
	revocation *manifest.Revocation
	index      *manifest.Index
	statement  *intoto.Statement

	values []manifest.Value
	// expires is set for unsigned values that came with a date.
	expires time.Time
	// byID finds values by key and by name, so that a long list stays linear.
	byID map[string][]manifest.Value
}

// A Voucher is a publisher, with those of its signers who counted.
type Voucher struct {
	Publisher *Publisher
	Signers   []Attestation
}

// An Attestation is one signer's part in a verified bundle.
type Attestation struct {
	Signer
	Job
	// Entries has one entry for each distinct trusted log.
	Entries []LogEntry `json:"entries"`
	// Timestamped is set if a trusted RFC 3161 authority saw the signature.
	Timestamped bool `json:"timestamped,omitzero"`
	// CertificateLogged is set if a keyless signer's certificate was found to be in a CT log.
	CertificateLogged bool `json:"certificateLogged,omitzero"`
}

// A LogEntry says where a signature is logged.
type LogEntry struct {
	Log   string `json:"log"`
	Index uint64 `json:"index"`
	// Time is zero unless the log signed one.
	Time time.Time `json:"time,omitzero"`

	proven *trustroot.Proven
}

// String returns the log's name and the index.
func (e LogEntry) String() string { return fmt.Sprintf("%s #%d", e.Log, e.Index) }

// Proof returns the entry and what was proved of it. Both are nil for a
// LogEntry that was read from a store.
func (e LogEntry) Proof() (*rekor.Entry, *rekor.Inclusion) {
	if e.proven == nil {
		return nil, nil
	}
	return e.proven.Entry, e.proven.Inclusion
}

// Bundle returns the bundle, with any signatures and entries that did not count.
func (v *Verified) Bundle() *manifest.Bundle { return v.bundle }

// Policy returns the policy under which the bundle was verified. It may be nil for an unsigned one.
func (v *Verified) Policy() *Policy { return v.policy }

// Digest returns the payload's [manifest.Bundle.Digest].
func (v *Verified) Digest() string { return v.digest }

// Insecure returns the weaker mode that admitted the bundle, if one did.
func (v *Verified) Insecure() Insecure { return v.insecure }

// Manifest returns the payload if it is a release, or else nil.
func (v *Verified) Manifest() *manifest.Manifest { return v.manifest }

// Revocation returns the payload if it is a revocation, or else nil.
func (v *Verified) Revocation() *manifest.Revocation { return v.revocation }

// Index returns the payload if it is a repository's index, or else nil.
func (v *Verified) Index() *manifest.Index { return v.index }

// Vouchers returns the publishers who signed. Their names are not checked yet:
// [Verified.All] and [Verified.Select] do that.
func (v *Verified) Vouchers() []Voucher { return v.vouchers }

// Values returns all that the payload holds, under the names it gives.
func (v *Verified) Values() []manifest.Value { return v.values }

// Release returns which release the payload is or revokes, as far as it says. Of an index it has the expiry.
func (v *Verified) Release() manifest.Release {
	switch {
	case v.manifest != nil:
		return v.manifest.Release
	case v.revocation != nil:
		return v.revocation.Release
	case v.index != nil:
		return manifest.Release{Expires: v.index.Expires}
	case v.statement != nil:
		return v.statement.Release()
	}
	return manifest.Release{Expires: v.expires}
}

// Checks names the checks that ran, and no others.
func (v *Verified) Checks() []string {
	var signers []Attestation
	for _, voucher := range v.vouchers {
		signers = append(signers, voucher.Signers...)
	}
	some := func(test func(Attestation) bool) bool { return slices.ContainsFunc(signers, test) }
	logged := v.insecure == ""
	var checks []string
	for _, check := range []struct {
		name string
		ran  bool
	}{
		{"payload type", true},
		{"signature", len(signers) > 0},
		{"certificate", some(func(a Attestation) bool { return a.Key == "" })},
		{"certificate transparency", some(func(a Attestation) bool { return a.CertificateLogged })},
		{"timestamp", some(func(a Attestation) bool { return a.Timestamped })},
		{"checkpoint", logged},
		{"inclusion proof", logged},
		{"entry binding", logged},
		{"signed entry timestamp", some(func(a Attestation) bool {
			return slices.ContainsFunc(a.Entries, func(e LogEntry) bool { return !e.Time.IsZero() })
		})},
		{"witnesses", logged && slices.ContainsFunc(v.vouchers, Voucher.witnessed)},
		{"expiry", v.revocation == nil && !v.Release().Expires.IsZero()},
	} {
		if check.ran {
			checks = append(checks, check.name)
		}
	}
	return checks
}

func (v *Verified) noun() string {
	if v.index != nil {
		return "index"
	}
	return "release"
}

func knownType(b *manifest.Bundle) bool {
	switch b.PayloadType {
	case manifest.ReleaseType, manifest.RevocationType, manifest.IndexType:
		return true
	case plainValuesType, datedValuesType:
		return len(b.Signatures) == 0
	}
	return intoto.IsStatement(b)
}

func (v *Verified) readPayload() (err error) {
	switch payload := v.bundle.Payload; v.bundle.PayloadType {
	case manifest.ReleaseType:
		if v.manifest, err = manifest.Parse(payload); err == nil {
			v.values = v.manifest.ReferenceValues()
		}
	case manifest.RevocationType:
		v.revocation, err = manifest.ParseRevocation(payload)
	case manifest.IndexType:
		v.index, err = manifest.ParseIndex(payload)
	case plainValuesType:
		v.values, err = parsePlainValues(payload)
	case datedValuesType:
		v.values, v.expires, err = parseDatedValues(payload)
	default: // knownType leaves only statements
		if v.statement, err = intoto.Parse(payload); err == nil {
			v.values = v.statement.Values
		}
	}
	if err != nil {
		return fmt.Errorf("the payload: %w", err)
	}
	v.digest, v.byID = v.bundle.Digest(), map[string][]manifest.Value{}
	for _, value := range v.values {
		v.byID[value.Key] = append(v.byID[value.Key], value)
		if value.Name != value.Key {
			v.byID[value.Name] = append(v.byID[value.Name], value)
		}
	}
	return nil
}

// copyBundle keeps a caller from changing a bundle after it has been verified.
func copyBundle(b *manifest.Bundle) *manifest.Bundle {
	out := &manifest.Bundle{PayloadType: b.PayloadType, Payload: bytes.Clone(b.Payload)}
	for _, s := range b.Signatures {
		signature := &manifest.Signature{
			Bytes: bytes.Clone(s.Bytes), Certificate: bytes.Clone(s.Certificate), KeyHint: s.KeyHint, Timestamps: slices.Clone(s.Timestamps),
		}
		for _, entry := range s.Entries {
			signature.Entries = append(signature.Entries, proto.CloneOf(entry))
		}
		out.Signatures = append(out.Signatures, signature)
	}
	return out
}
