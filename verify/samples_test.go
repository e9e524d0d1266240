package verify_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func readFile(t testing.TB, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// A sample is a bundle that Trustee's tools wrote.
type sample struct {
	file   []byte
	policy *verify.Policy
	digest string
}

func samples(t testing.TB) map[string]sample {
	all := map[string]sample{}
	for name, c := range map[string]struct{ keyDir, bundle string }{
		"script-v1":      {".", "release-manifest.trustee-bundle.json"},
		"script-v2":      {".", "release-manifest.trustee-bundle.json"},
		"legacy-slsa/v2": {"..", "provenance.trustee-bundle.json"},
	} {
		dir := filepath.Join(testkit.Root(), "testdata", "releases", name)
		policy, err := verify.NewPolicy(verify.PolicyFile{
			TrustedRoots: []string{"trusted_root.json"},
			Publishers:   []verify.PublisherRule{{Keys: []string{filepath.Join(c.keyDir, "signer.pub")}}},
		}, dir)
		if err != nil {
			t.Fatal(err)
		}
		all[name] = sample{readFile(t, dir, c.bundle), policy, fmt.Sprintf("%x", sha256.Sum256(readFile(t, dir, c.keyDir, "artifact.bin")))}
	}
	return all
}

func (s sample) verifyFile(file []byte) (*verify.Verified, error) {
	bundle, err := manifest.ParseBundle(file)
	if err != nil {
		return nil, err
	}
	return s.policy.Verify(bundle, verify.Options{})
}

func TestTrusteeBundles(t *testing.T) {
	for name, s := range samples(t) {
		v, err := s.verifyFile(s.file)
		if err != nil || len(v.Values()) != 1 || v.Values()[0].String() != s.digest {
			t.Fatalf("%s: got %v, want the digest of its artifact", name, err)
		}
		// What a store keeps of it must verify too.
		rewritten, err := v.Bundle().Marshal()
		if err == nil {
			_, err = s.verifyFile(rewritten)
		}
		if err != nil {
			t.Errorf("%s, written again: %v", name, err)
		}
	}
}

// Some bytes are labels that nothing relies on. No change to any byte may alter what is reported.
func TestNoChangedByteAltersTheResult(t *testing.T) {
	for name, s := range samples(t) {
		report := func(v *verify.Verified) string {
			signer := v.Vouchers()[0].Signers[0]
			return fmt.Sprint(v.Digest(), v.Values(), signer.Signer, signer.Entries)
		}
		original, err := s.verifyFile(s.file)
		if err != nil {
			t.Fatal(err)
		}
		refused := 0
		for i := range s.file {
			changed := bytes.Clone(s.file)
			changed[i] ^= 1
			if v, err := s.verifyFile(changed); err != nil {
				refused++
			} else if report(v) != report(original) {
				t.Errorf("%s: with byte %d changed it verifies as %s", name, i, report(v))
			}
		}
		if refused < len(s.file)*3/4 {
			t.Errorf("%s: only %d of %d changes were refused", name, refused, len(s.file))
		}
	}
}

// On the public log the entry's index counts across shards, and the proof's does not.
func TestShardedPublicEntry(t *testing.T) {
	dir := testkit.Data(t, "sigstore-conformance")
	bundle, err := manifest.ParseBundle(readFile(t, dir, "happy-path-intoto-in-dsse-v3", "bundle.sigstore.json"))
	if err != nil {
		t.Fatal(err)
	}
	root, err := trustroot.Read(filepath.Join(dir, "production_trusted_root.json"))
	if err != nil {
		t.Fatal(err)
	}
	signer := signers.OfBundle(bundle)[0]
	policy := newPolicy(t, []string{root.JSON}, verify.PublisherRule{Identities: []verify.IdentityRule{{Issuer: signer.Issuer, Subject: signer.Subject}}})
	v, err := policy.Verify(bundle, verify.Options{})
	wantReason(t, err, "")
	wire := bundle.Entries()[0]
	got := v.Vouchers()[0].Signers[0]
	if wire.GetLogIndex() == wire.GetInclusionProof().GetLogIndex() || got.Entries[0].Index != uint64(wire.GetLogIndex()) ||
		!got.Entries[0].Time.Equal(time.Unix(wire.GetIntegratedTime(), 0)) || !got.CertificateLogged {
		t.Errorf("got %+v for the entry at %d", got, wire.GetLogIndex())
	}
}

func FuzzVerify(f *testing.F) {
	all := samples(f)
	for _, s := range all {
		f.Add(s.file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		for name, s := range all {
			if v, err := s.verifyFile(file); err == nil && (len(v.Values()) != 1 || v.Values()[0].String() != s.digest) {
				t.Fatalf("%s verified %v", name, v.Values())
			}
		}
	})
}
