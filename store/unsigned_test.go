package store

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/verify"
)

func TestARevokedValueCannotComeBackUnsigned(t *testing.T) {
	s := newSite(t, newFile(t))
	unsigned := func(name, text string) Change {
		values := map[string]json.RawMessage{name: json.RawMessage(`["` + text + `"]`)}
		return Change{Selection: must(verify.InsecureUnsignedValues(values, time.Time{}))}
	}
	flawed := release("app 1", "a=flawed", "b=shared")
	s.accepts(s.add(signed(flawed, alice)), s.add(signed(release("lib 1", "b=shared"), alice)))
	s.accepts(s.add(revocation(flawed, alice)))

	digest := testbundle.Digest("flawed")
	for _, spelling := range []string{digest, strings.ToUpper(digest), base64.StdEncoding.EncodeToString(must(hex.DecodeString(digest)))} {
		s.refuses("revoked", unsigned("a", spelling))
	}
	s.refuses("revoked", s.add(release("app 2", "a=flawed")))
	s.holds("b=shared")

	s.accepts(unsigned("b", testbundle.Digest("shared"))) // lib still has it live
	s.holds("b=shared", "b=shared")
}
