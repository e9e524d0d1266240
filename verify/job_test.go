package verify_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

const sharedWorkflow = "https://git.test/acme/workflows/rv.yml@refs/tags/v1"

func callerOf(repository, ref string) testserver.Identity {
	return testserver.Identity{Subject: sharedWorkflow, Repository: "https://git.test/" + repository, Ref: ref, Runner: "hosted"}
}

func shared(conditions verify.IdentityRule) verify.IdentityRule {
	conditions.Issuer, conditions.Subject = testserver.Issuer, sharedWorkflow
	return conditions
}

func TestConditionsOnTheJob(t *testing.T) {
	a := newAuthorities(t)
	roots := []string{logA.Root(), a.ca.TrustedRoot, a.tsa.TrustedRoot}
	bundle := appWith(a.sign(callerOf("Acme/kiosk", "refs/tags/v2.0")))
	for conditions, unmet := range map[verify.IdentityRule]string{
		{SourceRepository: "https://git.test/Acme/kiosk", SourceOwner: "https://git.test/Acme", SourceRef: "refs/tags/v2.0", RunnerEnvironment: "hosted"}: "",

		{SourceRepository: "https://git.test/acme/KIOSK.git"}:                    "",
		{SourceOwner: "https://git.test/acme/"}:                                  "",
		{SourceRef: "refs/tags/*"}:                                               "",
		{SourceRepository: "https://git.test/Acme/kios"}:                         "sourceRepository is https://git.test/Acme/kiosk, not",
		{SourceRepository: "https://git.test/Acme/\u212aiosk"}:                   "sourceRepository",
		{SourceRepository: "https://git.test/Acme"}:                              "sourceRepository",
		{SourceOwner: "https://git.test/Ac"}:                                     "sourceOwner",
		{SourceRef: "refs/tags/v2"}:                                              "sourceRef",
		{SourceRef: "refs/heads/*"}:                                              "sourceRef",
		{SourceOwner: "https://git.test/Acme", RunnerEnvironment: "self-hosted"}: "runnerEnvironment is hosted, not self-hosted",
	} {
		_, err := newPolicy(t, roots, verify.PublisherRule{Identities: []verify.IdentityRule{shared(conditions)}}).Verify(bundle, verify.Options{})
		if unmet == "" {
			wantReason(t, err, "")
		} else {
			wantReason(t, err, "untrusted-signer")
			wantText(t, err, unmet)
		}
	}

	person := verify.IdentityRule{Issuer: testserver.Issuer, Subject: ci, SourceRef: "refs/*"}
	_, err := newPolicy(t, roots, verify.PublisherRule{Identities: []verify.IdentityRule{person}}).
		Verify(appWith(a.sign(testserver.Identity{Subject: ci})), verify.Options{})
	wantText(t, err, "sourceRef is missing")
}

func TestCallersOfOneWorkflowTowardAThreshold(t *testing.T) {
	a := newAuthorities(t)
	build, again, test := a.sign(callerOf("acme/build", "refs/tags/v1")), a.sign(callerOf("acme/build", "refs/heads/main")), a.sign(callerOf("acme/test", "refs/tags/v1"))
	inBuild, inTest := shared(verify.IdentityRule{SourceRepository: "https://git.test/acme/build"}), shared(verify.IdentityRule{SourceRepository: "https://git.test/acme/test"})
	elsewhere := shared(verify.IdentityRule{SourceRepository: "https://git.test/acme/approval"})
	anySubject := verify.IdentityRule{Issuer: testserver.Issuer, SubjectRegexp: ".*"}
	for name, c := range map[string]struct {
		first, second verify.IdentityRule
		bundle        *manifest.Bundle
		reason        string
	}{
		"two repositories that the policy names": {inBuild, inTest, appWith(build, test), ""},
		"one of them twice":                      {inBuild, inTest, appWith(build, again), "threshold"},
		"one that fits two entries":              {inBuild, shared(verify.IdentityRule{SourceOwner: "https://git.test/acme"}), appWith(build, again), "threshold"},
		"two that fit only one entry":            {shared(verify.IdentityRule{SourceOwner: "https://git.test/acme"}), elsewhere, appWith(build, test), "threshold"},
		"two that it does not tell apart":        {anySubject, shared(verify.IdentityRule{SourceRef: "refs/tags/*"}), appWith(build, test), "threshold"},
	} {
		t.Run(name, func(t *testing.T) {
			rule := verify.PublisherRule{Identities: []verify.IdentityRule{c.first, c.second}, Threshold: new(2)}
			_, err := newPolicy(t, []string{logA.Root(), a.ca.TrustedRoot, a.tsa.TrustedRoot}, rule).Verify(c.bundle, verify.Options{})
			wantReason(t, err, c.reason)
		})
	}
}

func TestConditionsThatCouldNeverHoldOrWouldCheckNothing(t *testing.T) {
	for line, want := range map[string]string{
		`sourceRepository: acme/app`:                "must be a whole URL",
		`sourceRepository: https://git.test/acme/*`: "no pattern",
		`sourceOwner: acme`:                         "must be a whole URL",
		`sourceRef: main`:                           "must be a whole ref",
		`sourceRef: refs/tags/.*`:                   "refs/tags/*",
		`sourceRepository: ""`:                      `"sourceRepository" has no value`,
		`runnerEnvironment: `:                       `"runnerEnvironment" has no value`,
	} {
		path := filepath.Join(t.TempDir(), "trust.yaml")
		testkit.Check(t, os.WriteFile(path, []byte("publishers:\n- identities:\n  - issuer: a\n    subject: b\n    "+line), 0o600))
		_, err := verify.LoadPolicy(path)
		wantText(t, err, want)
	}
}

// A store finds its pinned policy by these bytes.
func TestAnIdentityWithoutConditionsKeepsItsBytes(t *testing.T) {
	const stored = `{"version":1,"publishers":[{"identities":[{"issuer":"a","subjectRegexp":"b"}],"threshold":1,"logThreshold":1,"names":["*"]}]}`
	if got := string(must(verify.ParsePolicy([]byte(stored))).Marshal()); got != stored {
		t.Errorf("got %s", got)
	}
}
