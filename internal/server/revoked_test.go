package server

import (
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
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
