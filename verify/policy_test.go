package verify_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/verify"
)

func loadPolicy(t testing.TB, text string) (*verify.Policy, error) {
	t.Helper()
	dir := t.TempDir()
	for name, content := range map[string]string{
		"trust.yaml": text, "alice.pub": alice.PublicPEM(), "alice.key": alice.PrivatePEM(),
		"both.pub": alice.PublicPEM() + bob.PublicPEM(), "root.json": logA.Root(),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return verify.LoadPolicy(filepath.Join(dir, "trust.yaml"))
}

func TestPolicyErrors(t *testing.T) {
	for text, want := range map[string]string{
		``:                                                                         "is empty",
		`trustedRoots: [root.json]`:                                                "no publishers",
		`publisher: []`:                                                            `did you mean "publishers"`,
		`{version: 2, publishers: [{}]}`:                                           "upgrade rvctl",
		`publishers: [{name: a}]`:                                                  "needs keys or identities",
		`publishers: [{keys: [absent.pub]}]`:                                       "absent.pub: no such file",
		`publishers: [{keys: [alice.key]}]`:                                        "holds a private key",
		`publishers: [{keys: [both.pub]}]`:                                         "one key to a file",
		`publishers: [{keys: [alice.pub], name: [a]}]`:                             `"name" should be text`,
		`publishers: [{keys: [alice.pub], treshold: 2}]`:                           `did you mean "threshold"`,
		`publishers: [{keys: [alice.pub], threshold: 0}]`:                          "threshold is 0",
		`publishers: [{keys: [alice.pub], threshold: 2}]`:                          "threshold is 2",
		`publishers: [{keys: [alice.pub], threshold: 1.9}]`:                        `"threshold" should be a whole number`,
		`publishers: [{keys: [alice.pub], logThreshold: 2}]`:                       "number of trusted logs",
		`publishers: [{keys: [alice.pub], trustedRoots: []}]`:                      "trustedRoots is empty",
		`publishers: [{keys: [alice.pub], trustedRoots: [alice.pub]}]`:             "not valid JSON",
		"publishers:\n- keys: alice.pub\n  names: app, model":                      "write [app, model] for a list",
		`publishers: [{keys: [alice.pub], names: }]`:                               `"names" has no value`,
		`publishers: [{keys: [alice.pub], names: [a], names: ["*"]}]`:              `duplicate key "names"`,
		`publishers: [{name: a, keys: [alice.pub]}, {name: a, keys: [alice.pub]}]`: "two publishers are named",
		`publishers: [{identities: [{subject: a}]}]`:                               "issuer of an identity is missing",
		`publishers: [{identities: [{issuer: i, subjectRegexp: "a)|(b"}]}]`:        "not a regular expression",
		`publishers: [{identities: [{issuer: i, subject: a, subjectRegexp: a}]}]`:  "keep one",
		`{publishers: [{keys: [alice.pub]}], witnesses: {keys: [x]}}`:              "not a witness's verifier key",
	} {
		_, err := loadPolicy(t, text)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "trust.yaml") || verify.Reason(err) != "" {
			t.Errorf("%s\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestPatternsMatchTheWholeIdentity(t *testing.T) {
	policy, err := loadPolicy(t, `publishers: [{identities: [{issuer: "https://i.test", subjectRegexp: "a@x\\.test|b@x\\.test"}]}]`)
	if err != nil {
		t.Fatal(err)
	}
	for signer, want := range map[verify.Signer]bool{
		{Subject: "b@x.test", Issuer: "https://i.test"}:       true,
		{Subject: "a@x.test.evil", Issuer: "https://i.test"}:  false,
		{Subject: "evil-b@x.test", Issuer: "https://i.test"}:  false,
		{Subject: "evil\nb@x.test", Issuer: "https://i.test"}: false,
		{Subject: "b@x.test", Issuer: "https://iXtest"}:       false,
	} {
		if got := policy.Publishers()[0].Has(signer); got != want {
			t.Errorf("Has(%q) = %v", signer, got)
		}
	}
}

func TestPolicyDigestIsOfContentNotSpelling(t *testing.T) {
	plain, err := loadPolicy(t, "trustedRoots: [root.json]\npublishers: [{name: a, keys: [alice.pub]}]")
	if err != nil {
		t.Fatal(err)
	}
	spelled, err := loadPolicy(t, "# a comment\nversion: 1\ntrustedRoots: root.json\npublishers:\n- keys: ./alice.pub\n  name: a\n  threshold: 1\n  names: '*'\n")
	if err != nil {
		t.Fatal(err)
	}
	none, err := loadPolicy(t, "trustedRoots: [root.json]\npublishers: [{name: a, keys: [alice.pub], names: []}]")
	if err != nil {
		t.Fatal(err)
	}
	if plain.Digest() != spelled.Digest() || plain.Digest() == none.Digest() {
		t.Errorf("digests: plain %s, spelled out %s, with no names %s", plain.Digest(), spelled.Digest(), none.Digest())
	}
	for _, policy := range []*verify.Policy{plain, none} {
		stored, err := verify.ParsePolicy(policy.Marshal())
		if err != nil || stored.Digest() != policy.Digest() {
			t.Errorf("a stored policy came back as another: %v", err)
		}
	}
	if _, err := verify.ParsePolicy([]byte(`{"publishers":[{"keys":["alice.pub"]}]}`)); err == nil || !strings.Contains(err.Error(), "cannot refer to the file") {
		t.Errorf("a stored policy that names a file: %v", err)
	}
}

func TestRootsOneToALine(t *testing.T) {
	policyOf := func(roots ...string) (*verify.Policy, error) {
		return verify.NewPolicy(verify.PolicyFile{TrustedRoots: roots, Publishers: []verify.PublisherRule{{Keys: []string{alice.PublicPEM()}}}}, "")
	}
	a, b := strings.ReplaceAll(logA.Root(), "\n", ""), strings.ReplaceAll(logB.Root(), "\n", "")
	apart, err := policyOf(logA.Root(), logB.Root())
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{a + "\n" + b, a + "\r\n\r\n" + b + "\r\n"} {
		if lines, err := policyOf(text); err != nil || lines.Digest() != apart.Digest() {
			t.Errorf("two lines give another policy than two files: %v", err)
		}
	}
	if _, err := policyOf(a + "\n" + b[:len(b)/2]); err == nil || !strings.Contains(err.Error(), "the root on line 2") {
		t.Errorf("a root that was cut off: %v", err)
	}
}

func TestQuotedNameKeepsItsComma(t *testing.T) {
	policy, err := loadPolicy(t, "publishers:\n- keys: alice.pub\n  names: 'app, model'")
	if err != nil {
		t.Fatal(err)
	}
	if p := policy.Publishers()[0]; p.MaySet("app") || !p.MaySet("app, model") {
		t.Errorf("the names are %q", p.Rule().Names)
	}
}

func FuzzParsePolicy(f *testing.F) {
	policy, err := loadPolicy(f, "trustedRoots: [root.json]\nowners: alice.pub\npublishers: [{keys: [alice.pub], identities: [{issuer: i, subjectRegexp: a.*}]}]")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(policy.Marshal())
	f.Add([]byte(`{"publishers":[{"identities":[{"issuer":"i","subject":"s"}]}],"witnesses":{"keys":["w+00000000+AQ=="]}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		first, err := verify.ParsePolicy(text)
		if err != nil {
			return
		}
		if second, err := verify.ParsePolicy(first.Marshal()); err != nil || second.Digest() != first.Digest() {
			t.Fatalf("the policy does not survive being stored: %v", err)
		}
	})
}
