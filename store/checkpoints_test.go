package store_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// A tallyPack adds one mark to the checkpoint that the store holds.
type tallyPack struct {
	policy *verify.Policy
	saw    string
}

func (p *tallyPack) Policy() *verify.Policy { return p.policy }

func (p *tallyPack) Advance(held []string) ([]string, error) {
	p.saw = strings.TrimPrefix(strings.Join(held, ""), "log.test\n")
	return []string{"log.test\n" + p.saw + "|"}, nil
}

func TestCheckpointsAdvanceOnlyWithTheirImport(t *testing.T) {
	var policies [2]*verify.Policy
	for i := range policies {
		rule := verify.PublisherRule{Identities: []verify.IdentityRule{{Issuer: "https://issuer.test", Subject: fmt.Sprint(i)}}}
		var err error
		if policies[i], err = verify.NewPolicy(verify.PolicyFile{Publishers: []verify.PublisherRule{rule}}, ""); err != nil {
			t.Fatal(err)
		}
	}
	s, err := store.Open(t.Context(), filepath.Join(t.TempDir(), "store.db"), store.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = s.Close() }()
	if _, _, err := s.Pin(t.Context(), policies[0], store.PinOptions{Final: true}); err != nil {
		t.Fatal(err)
	}
	bring := func(policy *verify.Policy, dryRun bool, changes ...store.Change) (string, error) {
		pack := &tallyPack{policy: policy}
		_, err := s.Import(t.Context(), changes, store.ImportOptions{DryRun: dryRun, Packs: []store.Pack{pack}})
		return pack.saw, err
	}

	var all sync.WaitGroup
	for range 4 {
		all.Go(func() {
			if _, err := bring(policies[0], false); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	if _, err := bring(policies[1], false); verify.Reason(err) != "policy-pinned" {
		t.Errorf("under another policy: %v", err)
	}
	if _, err := bring(policies[0], false, store.Change{}); err == nil {
		t.Error("an empty change was imported")
	}
	for range 2 {
		if held, err := bring(policies[0], true); held != "||||" || err != nil {
			t.Errorf("after four imports, two failures and a dry run, the store holds %q, %v", held, err)
		}
	}
}
