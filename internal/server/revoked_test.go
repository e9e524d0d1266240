package server

import (
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/verify"
)

func TestARevokedValueStaysOutWhateverElseWithdrewIt(t *testing.T) {
	s := newSite(t)
	s.Verify.InsecureAllowUnsigned = true
	first, second := s.release("1.0", "proxy", "one"), s.release("2.0", "proxy", "two")
	s.imports(first)
	r := s.start().asAdmin()
	sample := func(content string) string { return registration("sample", []byte(`{"proxy":`+digests(content)+`}`)) }

	r.curl(setList, list(listItem("proxy", "2.0", "refresh", "file", s.file(second))), 200)
	s.imports(s.sign(testbundle.Revocation(first, "a flaw")), s.sign(testbundle.Revocation(second, "a flaw")))
	r.curl(register, sample("one"), 400, `"reason":"revoked"`)
	r.curl("DELETE /api/rvps/delete/proxy", "", 200)
	r.curl(register, sample("two"), 400, `"reason":"revoked"`)
	r.curl(register, sample("three"), 200)
}

func TestARevocationThatWithdrawsNothingIsLoggedAsAWarning(t *testing.T) {
	s, other := newSite(t), testbundle.NewKey()
	s.policy = must(verify.NewPolicy(verify.PolicyFile{TrustedRoots: []string{s.log.Root()}, Publishers: []verify.PublisherRule{
		{Name: "platform", Keys: []string{s.key.PublicPEM()}}, {Name: "other", Keys: []string{other.PublicPEM()}},
	}}, "."))
	release := s.release("1.0", "proxy", "one")
	s.imports(release)
	r := s.start().asAdmin()

	revocation := other.Sign(testbundle.Revocation(release, "a flaw"), s.log)
	r.curl(register, registration("bundle", testbundle.File(revocation)), 200)
	r.curl("GET /api/rvps/query/proxy", "", 200, digests("one"))
	r.contains("the log", s.logged.String(), []string{`"level":"WARN","msg":"the release app 1.0 stays live, because its publisher platform did not sign the revocation`})
}
