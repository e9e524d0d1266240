package testserver

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/sigstore/sigstore-go/pkg/bundle"
	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore-go/pkg/sign"
	"github.com/sigstore/sigstore-go/pkg/verify"
	"github.com/sigstore/sigstore/pkg/signature"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// logAndVerify has sigstore-go sign text, log it and verify the result.
func logAndVerify(t *testing.T, url string, version uint32, trustedRoot, text string) *bundle.Bundle {
	t.Helper()
	key, err := sign.NewEphemeralKeypair(nil)
	testkit.Check(t, err)
	signed, err := sign.Bundle(&sign.PlainData{Data: []byte(text)}, key, sign.BundleOptions{
		TransparencyLogs: []sign.Transparency{sign.NewRekor(&sign.RekorOptions{BaseURL: url, Version: version})},
	})
	testkit.Check(t, err)
	b, err := bundle.NewBundle(signed)
	testkit.Check(t, err)
	logs, err := root.NewTrustedRootFromPath(trustedRoot)
	testkit.Check(t, err)
	keys := root.NewTrustedPublicKeyMaterial(func(string) (root.TimeConstrainedVerifier, error) {
		v, err := signature.LoadDefaultVerifier(key.GetPublicKey())
		return root.NewExpiringKey(v, yesterday(), yesterday().AddDate(1, 0, 0)), err
	})
	verifier, err := verify.NewVerifier(root.TrustedMaterialCollection{logs, keys}, verify.WithTransparencyLog(1), verify.WithNoObserverTimestamps())
	testkit.Check(t, err)
	_, err = verifier.Verify(b, verify.NewPolicy(verify.WithArtifact(strings.NewReader(text)), verify.WithKey()))
	testkit.Check(t, err)
	return b
}

func get(t *testing.T, url string) string {
	t.Helper()
	resp, err := http.Get(url)
	testkit.Check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	testkit.Check(t, err)
	return string(body)
}

func TestRekorV2(t *testing.T) {
	current, old := RekorV2(t), RekorV2Old(t)
	both := MergeRoots(t, current.TrustedRoot, old.TrustedRoot)
	for _, log := range []*LogV2{current, old} {
		logAndVerify(t, log.URL, 2, both, "one")
		if got := get(t, log.ReadURL+"/checkpoint"); !strings.HasPrefix(got, log.Origin+"\n1\n") {
			t.Errorf("checkpoint: %s", got)
		}
	}
}

func TestRekorV1WithShards(t *testing.T) {
	if !Isolate(t) {
		return
	}
	log := RekorV1(t)
	logAndVerify(t, log.URL, 1, log.TrustedRoot, "one")
	log.AddShard(t)
	entry := logAndVerify(t, log.URL, 1, log.TrustedRoot, "two").GetVerificationMaterial().GetTlogEntries()[0]
	if entry.GetLogIndex() != 1 || entry.GetInclusionProof().GetLogIndex() != 0 {
		t.Errorf("global index %d and shard index %d, want 1 and 0", entry.GetLogIndex(), entry.GetInclusionProof().GetLogIndex())
	}
	if got := entry.GetInclusionProof().GetCheckpoint().GetEnvelope(); !strings.HasPrefix(got, log.Origin+"\n1\n") {
		t.Errorf("checkpoint: %s", got)
	}
}
