package verify_test

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// The refusals that every format shares are in cmd/rvctl, against real servers.

var (
	alice, bob, mallory = testbundle.NewKey(), testbundle.NewKey(), testbundle.NewKey()
	logA, logB          = testbundle.NewLog("a.test"), testbundle.NewLog("b.test")
	app                 = testbundle.Release(manifest.Release{ID: "app", Version: "1.0.0"}, map[string]string{"proxy": "p", "pcr08": "i"})
)

func keys(list ...testbundle.Key) (pems []string) {
	for _, key := range list {
		pems = append(pems, key.PublicPEM())
	}
	return pems
}

func newPolicy(t *testing.T, roots []string, rules ...verify.PublisherRule) *verify.Policy {
	t.Helper()
	policy, err := verify.NewPolicy(verify.PolicyFile{TrustedRoots: roots, Publishers: rules}, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	return policy
}

var bothLogs = []string{logA.Root(), logB.Root()}

// wantReason fails unless err is that refusal, or is nil for "".
func wantReason(t *testing.T, err error, reason string) {
	t.Helper()
	if verify.Reason(err) != reason || reason == "" && err != nil {
		t.Fatalf("got %v (reason %q), want the reason %q", err, verify.Reason(err), reason)
	}
}

func TestThresholds(t *testing.T) {
	twoSigners := verify.PublisherRule{Keys: keys(alice, bob), Threshold: new(2)}
	twoLogs := verify.PublisherRule{Keys: keys(alice), LogThreshold: new(2)}
	sameKeyLog := logA.Renamed("alias.test")
	crlf := strings.ReplaceAll(alice.PublicPEM(), "\n", "\r\n")

	for name, c := range map[string]struct {
		rule   verify.PublisherRule
		bundle *manifest.Bundle
		reason string
	}{
		"two of two":                  {twoSigners, bob.Sign(alice.Sign(app, logA), logB), ""},
		"one of two":                  {twoSigners, alice.Sign(app, logA), "threshold"},
		"one key signs twice":         {twoSigners, alice.Sign(alice.Sign(app, logA), logB), "threshold"},
		"one key in two logs":         {twoSigners, alice.Sign(app, logA, logB), "threshold"},
		"a stranger is the second":    {twoSigners, mallory.Sign(alice.Sign(app, logA), logA), "threshold"},
		"the second is not logged":    {twoSigners, bob.Sign(alice.Sign(app, logA)), "no-log-entry"},
		"one key listed twice":        {verify.PublisherRule{Keys: []string{alice.PublicPEM(), crlf}, Threshold: new(2)}, alice.Sign(alice.Sign(app, logA), logA), "threshold"},
		"a stranger has cosigned":     {verify.PublisherRule{Keys: keys(alice)}, alice.Sign(mallory.Sign(app, logA), logA), ""},
		"also in an unknown log":      {verify.PublisherRule{Keys: keys(alice)}, alice.Sign(app, testbundle.NewLog("c.test"), logA), ""},
		"only the stranger is logged": {verify.PublisherRule{Keys: keys(alice)}, alice.Sign(mallory.Sign(app, logA)), "no-log-entry"},
		"two logs":                    {twoLogs, alice.Sign(app, logA, logB), ""},
		"one log twice":               {twoLogs, alice.Sign(app, logA, logA), "log-threshold"},
		"two logs with one key":       {twoLogs, alice.Sign(app, logA, sameKeyLog), "log-threshold"},
		"a revocation needs one":      {twoSigners, bob.Sign(testbundle.Revocation(app, "why"), logA), ""},
		"another publisher's log":     {verify.PublisherRule{Keys: keys(alice), TrustedRoots: []string{logB.Root()}}, alice.Sign(app, logA), "unknown-log"},
		"the publisher's own log":     {verify.PublisherRule{Keys: keys(alice), TrustedRoots: []string{logB.Root()}}, alice.Sign(app, logB), ""},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := newPolicy(t, append(bothLogs, sameKeyLog.Root()), c.rule).Verify(c.bundle, verify.Options{})
			wantReason(t, err, c.reason)
		})
	}
}

func TestOneRSAKeyInTwoEncodingsIsOneKey(t *testing.T) {
	key, err := rsa.GenerateKey(nil, 2048)
	if err != nil {
		t.Fatal(err)
	}
	pkix, err := x509.MarshalPKIXPublicKey(&key.PublicKey)
	if err != nil {
		t.Fatal(err)
	}
	policy := newPolicy(t, nil, verify.PublisherRule{Keys: []string{
		string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: pkix})),
		string(pem.EncodeToMemory(&pem.Block{Type: "RSA PUBLIC KEY", Bytes: x509.MarshalPKCS1PublicKey(&key.PublicKey)})),
	}})
	if n := len(policy.Publishers()[0].Keys()); n != 1 {
		t.Errorf("the publisher has %d keys, want 1", n)
	}
}

func TestSignersOfTwoPublishersDoNotAddUp(t *testing.T) {
	policy := newPolicy(t, bothLogs,
		verify.PublisherRule{Name: "one", Keys: keys(alice, mallory), Threshold: new(2)},
		verify.PublisherRule{Name: "two", Keys: keys(bob, testbundle.NewKey()), Threshold: new(2)})
	_, err := policy.Verify(bob.Sign(alice.Sign(app, logA), logA), verify.Options{})
	wantReason(t, err, "threshold")
}

func TestLogKeyValidity(t *testing.T) {
	start, end := time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	root := logA.RootValid(`"start":"2025-01-01T00:00:00Z","end":"1 Jan 2026"`)
	policy, bundle := newPolicy(t, []string{root}, verify.PublisherRule{Keys: keys(alice)}), alice.Sign(app, logA)
	for at, reason := range map[time.Time]string{
		start.Add(-time.Second): "log-key-validity", start: "", end: "", end.Add(time.Second): "log-key-validity",
	} {
		_, err := policy.Verify(bundle, verify.Options{At: at})
		wantReason(t, err, reason)
	}
}

func TestCheckpointOfAnotherOriginWithTheSameKey(t *testing.T) {
	bundle := alice.Sign(app, logA.Renamed("other.test"))
	bundle.Signatures[0].Entries[0].LogId = alice.Sign(app, logA).Entries()[0].GetLogId()
	_, err := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice)}).Verify(bundle, verify.Options{})
	wantReason(t, err, "bad-checkpoint")
}

// A log that does not check what it is given must not make a signature count.
func TestEntriesThatOnlyALyingLogWouldMake(t *testing.T) {
	policy := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice)})
	rawKey := func(k testbundle.Key) string { return strings.Join(strings.Split(k.PublicPEM(), "\n")[1:3], "") }
	for reason, edit := range map[string]*strings.Replacer{
		"entry-key":  strings.NewReplacer(rawKey(alice), rawKey(mallory)),
		"entry-kind": strings.NewReplacer(`"hashedrekord"`, `"rpm"`),
	} {
		bundle := alice.Sign(app, logA)
		entries := bundle.Signatures[0].Entries
		entries[0] = logA.Append([]byte(edit.Replace(string(entries[0].GetCanonicalizedBody()))))
		_, err := policy.Verify(bundle, verify.Options{})
		wantReason(t, err, reason)
	}
}

func TestExpiryEndsAtItsInstant(t *testing.T) {
	expires := time.Date(2030, 6, 1, 0, 0, 0, 0, time.UTC)
	bundle := alice.Sign(testbundle.Release(manifest.Release{ID: "app", Version: "1", Expires: expires}, map[string]string{"a": "a"}), logA)
	policy := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice)})
	for at, reason := range map[time.Time]string{expires.Add(-time.Second): "", expires: "expired"} {
		_, err := policy.Verify(bundle, verify.Options{At: at})
		wantReason(t, err, reason)
	}
}

func TestWeakerModesSayWhatTheyLeftOut(t *testing.T) {
	policy := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice)})
	both := verify.Options{InsecureAllowUnsigned: true, InsecureAllowUnlogged: true}
	for _, c := range []struct {
		bundle   *manifest.Bundle
		insecure verify.Insecure
		checks   []string
	}{
		{app, verify.Unsigned, []string{"payload type"}},
		{alice.Sign(app), verify.Unlogged, []string{"payload type", "signature"}},
		{alice.Sign(app, logA), "", []string{"payload type", "signature", "checkpoint", "inclusion proof", "entry binding"}},
	} {
		v, err := policy.Verify(c.bundle, both)
		wantReason(t, err, "")
		if v.Insecure() != c.insecure || !slices.Equal(v.Checks(), c.checks) {
			t.Errorf("got %q and the checks %q, want %q and %q", v.Insecure(), v.Checks(), c.insecure, c.checks)
		}
	}
	for _, bundle := range []*manifest.Bundle{testbundle.Revocation(app, "why"), alice.Sign(testbundle.Revocation(app, "why"))} {
		_, err := policy.Verify(bundle, both)
		wantReason(t, err, "insecure-revocation")
	}
	_, err := policy.Verify(mallory.Sign(app), both)
	wantReason(t, err, "untrusted-signer")
	_, err = (*verify.Policy)(nil).Verify(alice.Sign(app, logA), both)
	wantReason(t, err, "untrusted-signer")
}

func TestNames(t *testing.T) {
	for _, c := range []struct {
		patterns []string
		name     string
		want     bool
	}{
		{nil, "anything/at all", true},
		{[]string{}, "pcr08", false},
		{[]string{"pcr*"}, "pcr08", true},
		{[]string{"pcr*"}, "pcr/08\n", true},
		{[]string{"pcr*"}, "xpcr08", false},
		{[]string{"pcr??"}, "pcr080", false},
		{[]string{"a", "b"}, "ab", false},
		{[]string{"a"}, "a\nb", false},
		{[]string{"a.b"}, "aXb", false},
		{[]string{"a|b"}, "a", false},
		{[]string{`a\*`}, `a\b`, true},
	} {
		publisher := newPolicy(t, nil, verify.PublisherRule{Keys: keys(alice), Names: c.patterns}).Publishers()[0]
		if got := publisher.MaySet(c.name); got != c.want {
			t.Errorf("names %q, MaySet(%q) = %v", c.patterns, c.name, got)
		}
	}
}

func TestSelect(t *testing.T) {
	digest := func(content, reference string) manifest.Measurement {
		return manifest.Measurement{Algorithm: "sha256", Value: testbundle.Digest(content), Reference: reference}
	}
	bundle := alice.Sign(testbundle.Manifest(manifest.Manifest{
		Release:      manifest.Release{ID: "app", Version: "1.10"},
		Measurements: map[string]manifest.Measurement{"snp/1": digest("1", "snp"), "snp/2": digest("2", "snp"), "proxy": digest("p", "")},
		Values:       map[string]json.RawMessage{"snp_svn": []byte("[3,4]")},
	}), logA)
	v, err := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice), Names: []string{"snp*"}}).Verify(bundle, verify.Options{})
	wantReason(t, err, "")
	_, err = v.All()
	wantReason(t, err, "name-not-allowed")

	one, two, proxy := testbundle.Digest("1"), testbundle.Digest("2"), testbundle.Digest("p")
	for _, c := range []struct {
		item         verify.Item
		want, reason string
	}{
		{verify.Item{ID: "snp", Version: "1.10"}, "snp=" + one + " snp=" + two, ""},
		{verify.Item{ID: "snp/2"}, "snp/2=" + two, ""},
		{verify.Item{ID: "snp_svn"}, "snp_svn=3 snp_svn=4", ""},
		{verify.Item{ID: "proxy", Name: "snp_proxy"}, "snp_proxy=" + proxy, ""},
		{verify.Item{ID: "proxy"}, "", "name-not-allowed"},
		{verify.Item{ID: "snp", Name: "pcr08"}, "", "name-not-allowed"},
		{verify.Item{ID: "snp", Version: "1.1"}, "", "version-mismatch"},
		{verify.Item{ID: "absent"}, "", "not-in-release"},
		{verify.Item{ID: "snp", SLSA: true}, "", "payload-type"},
	} {
		selection, err := v.Select(c.item)
		if wantReason(t, err, c.reason); err != nil {
			continue
		}
		var got []string
		for _, value := range selection.Values() {
			got = append(got, fmt.Sprintf("%s=%s", value.Name, value))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("Select(%+v) = %q, want %q", c.item, got, c.want)
		}
	}
}

func TestOnlyVerifyMakesAVerified(t *testing.T) {
	if _, err := new(verify.Verified).All(); err == nil || !strings.Contains(err.Error(), "did not come from") {
		t.Errorf("got %v", err)
	}
	bundle := alice.Sign(app, logA)
	bundle.Payload = slices.Clone(bundle.Payload)
	v, err := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice)}).Verify(bundle, verify.Options{})
	wantReason(t, err, "")
	clear(bundle.Payload)
	if !slices.Equal(v.Bundle().Payload, app.Payload) {
		t.Error("changing the bundle afterwards changed what was verified")
	}
}
