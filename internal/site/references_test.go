package site

import (
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Nothing but the policy joins the two keys: no release bears both, or both the name and the old key.
func TestAPublisherIsOneAcrossANewKeyAndAName(t *testing.T) {
	old, next, stranger, log := testbundle.NewKey(), testbundle.NewKey(), testbundle.NewKey(), testbundle.NewLog("log.test")
	s := must(store.Open(t.Context(), filepath.Join(t.TempDir(), "store.db"), store.Options{}))
	defer func() { _ = s.Close() }()
	add := func(version string, signer testbundle.Key, rule verify.PublisherRule) {
		policy := must(verify.NewPolicy(verify.PolicyFile{TrustedRoots: []string{log.Root()}, Publishers: []verify.PublisherRule{rule}}, ""))
		bundle := signer.Sign(testbundle.Release(manifest.Release{ID: "app", Version: version}, map[string]string{"a": version}), log)
		must(s.Import(t.Context(), []store.Change{{Selection: must(must(policy.Verify(bundle, verify.Options{})).All())}}, store.ImportOptions{}))
	}
	add("1", old, verify.PublisherRule{Keys: []string{old.PublicPEM()}})
	add("2", next, verify.PublisherRule{Name: "platform", Keys: []string{old.PublicPEM(), next.PublicPEM()}})
	add("3", stranger, verify.PublisherRule{Name: "other", Keys: []string{stranger.PublicPEM()}})

	values := must(Load(t.Context(), s))
	labels := publisherLabels(values)
	var got []string
	for _, v := range values {
		got = append(got, labels[v.Evidence.PublisherID])
	}
	if want := []string{"platform", "platform", "other"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTwoPublishersPayloadsWithOneIDAndNoVersionStandForNeither(t *testing.T) {
	value := func(publisher, payload string) Value {
		return Value{Record: store.Record{State: store.Live, Evidence: &store.Evidence{ReleaseID: "app", Payload: payload, Publisher: publisher, PublisherID: 1}}}
	}
	if vouchers := Vouchers([]Value{value("vendor", "one"), value("tenant", "other")}); len(vouchers) != 0 {
		t.Errorf("for two payloads: %v", vouchers)
	}
	both := slices.Collect(maps.Values(Vouchers([]Value{value("vendor", "one"), value("tenant", "one")})))
	if len(both) != 1 || !slices.Equal(both[0], []string{"vendor", "tenant"}) {
		t.Errorf("for one payload: %v", both)
	}
}
