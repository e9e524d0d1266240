package server

import (
	"bytes"
	"crypto/sha512"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/rego"
	"github.com/rvctl/rvctl/internal/server/kbsapi"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
)

const (
	// The point of the private scalar 1, with its members in canonical order.
	guestKey = `{"alg":"ECDH-ES+A256KW","crv":"P-256","kty":"EC","x":"axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY","y":"T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU"}`
	// The point of the scalar 2.
	otherKey = `{"alg":"ECDH-ES+A256KW","crv":"P-256","kty":"EC","x":"fPJ7GI0DT36KUjgDBLUaw8CJaeJ38hs1pgtI_EdmmXg","y":"B3dVENuO0EApPZrGn3Qw27p9reY86YIpngS3nSJ4c9E"}`

	theSecret   = "hunter2\x00\xff\r\n"
	theResource = "resource/default/key/1"
)

// A broker is a site that has one secret, and SNP machines.
type broker struct {
	*fixture
	amd *et.AMD
}

func newBroker(t testing.TB) broker {
	b := broker{newSite(t), et.NewAMD(t, et.Milan)}
	b.trustTestRoots(b.amd.Roots()...)
	b.KBS = &kbsapi.Config{Resources: t.TempDir()}
	b.put("default/key/1", theSecret)
	return b
}

func (b broker) put(name, content string) {
	path := filepath.Join(b.KBS.Resources, name)
	check(b.TB, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600))
}

func (b broker) resourcePolicy(rules string) {
	b.KBS.Policy = must(rego.CompileResourcePolicy("policy.rego", []byte("package policy\n"+rules)))
}

// image is an unsigned release for the guests whose measurement repeats a letter.
func image(release manifest.Release, letter byte) *manifest.Bundle {
	values := map[string]json.RawMessage{}
	for name, value := range map[string]int{"snp_bootloader": et.Bootloader, "snp_tee_svn": et.TEE, "snp_snp_svn": et.SNP, "snp_microcode": et.Microcode} {
		values[name] = fmt.Appendf(nil, "[%d]", value)
	}
	return testbundle.Manifest(manifest.Manifest{Release: release, Values: values, Measurements: map[string]manifest.Measurement{
		"snp_launch_measurement": {Algorithm: "sha384", Value: strings.Repeat(fmt.Sprintf("%x", letter), 48)},
	}})
}

func (b broker) publish(id string, letter byte) *manifest.Bundle {
	release := b.sign(image(manifest.Release{ID: id, Version: "1"}, letter))
	b.imports(release)
	return release
}

// A guest speaks the protocol from literal text.
type guest struct {
	broker
	et.Guest
	key, initData, additional string
	cookie, nonce, token      string
}

func (b broker) guest(letter byte) *guest {
	return &guest{broker: b, Guest: et.Guest{Measurement: bytes.Repeat([]byte{letter}, 48)}, key: guestKey, initData: "null"}
}

type kbsReply struct {
	t      testing.TB
	status int
	body   string
	header http.Header
}

var guestClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// kbs posts a body or else gets, with pairs of a header's name and its value.
func (r *replica) kbs(path, body string, headers ...string) kbsReply {
	method := map[bool]string{true: "GET", false: "POST"}[body == ""]
	request := must(http.NewRequest(method, r.rest+"/kbs/v0/"+path, strings.NewReader(body)))
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response := must(guestClient.Do(request)) //nolint:bodyclose // on the next line
	defer response.Body.Close()
	return kbsReply{r.TB, response.StatusCode, string(must(io.ReadAll(response.Body))), response.Header}
}

func (r kbsReply) member(name string) string {
	r.t.Helper()
	var members map[string]any
	if json.Unmarshal([]byte(r.body), &members) != nil || r.status != 200 {
		r.t.Fatalf("got %d %.500s", r.status, r.body)
	}
	text, _ := members[name].(string)
	return text
}

func (r kbsReply) refused(status int, reason string, texts ...string) {
	r.t.Helper()
	for _, text := range append(texts, `"reason":"`+reason+`"`) {
		if r.status != status || !strings.Contains(r.body, text) {
			r.t.Errorf("got %d %.500s, want %d and %s", r.status, r.body, status, text)
		}
	}
}

// open decrypts a reply for guestKey with Debian's jose.
func (r kbsReply) open() string {
	r.t.Helper()
	r.member("ciphertext")
	key := filepath.Join(r.t.TempDir(), "key.jwk")
	check(r.t, os.WriteFile(key, []byte(`{"d":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAE",`+guestKey[1:]), 0o600))
	cmd := exec.Command(testkit.Tool(r.t, "jose"), "jwe", "dec", "-i", "-", "-k", key)
	cmd.Stdin = strings.NewReader(r.body)
	plain, err := cmd.Output()
	check(r.t, err)
	return string(plain)
}

func (r kbsReply) holds(want string) {
	r.t.Helper()
	if got := r.open(); got != want {
		r.t.Errorf("the secret is %q, want %q", got, want)
	}
}

func (g *guest) authAs(r *replica, tee string) *guest {
	reply := r.kbs("auth", `{"version":"0.4.0","tee":"`+tee+`","extra-params":{"supported-hash-algorithms":["sha256","sha384"]}}`)
	g.nonce = reply.member("nonce")
	g.cookie, _, _ = strings.Cut(reply.header.Get("Set-Cookie"), ";")
	return g
}

func (g *guest) auth(r *replica) *guest { return g.authAs(r, "snp") }

// bound is what the primary evidence must hold, and boundByDevices what the other must.
func (g *guest) bound() []byte {
	sum := sha512.Sum384(fmt.Appendf(nil, `{"additional-evidence":%s,"nonce":%q,"tee-pubkey":%s}`, quote(g.additional), g.nonce, g.key))
	return sum[:]
}

func (g *guest) boundByDevices() []byte {
	sum := sha512.Sum384(fmt.Appendf(nil, `{"nonce":%q,"tee-pubkey":%s}`, g.nonce, g.key))
	return sum[:]
}

func (g *guest) answerWith(evidence []byte) string {
	return fmt.Sprintf(`{"init-data":%s,"runtime-data":{"nonce":%q,"tee-pubkey":%s},"tee-evidence":{"primary_evidence":%s,"additional_evidence":%s}}`,
		g.initData, g.nonce, g.key, evidence, quote(g.additional))
}

func (g *guest) answer() string {
	g.ReportData = g.bound()
	return g.answerWith(g.amd.Evidence(g.Guest))
}

func (g *guest) send(r *replica, answer string) kbsReply {
	return r.kbs("attest", answer, "Cookie", g.cookie)
}

func (g *guest) attest(r *replica) *guest {
	g.Helper()
	g.token = g.send(r, g.answer()).member("token")
	return g
}

func (g *guest) join(r *replica) *guest { return g.auth(r).attest(r) }

func (g *guest) get(r *replica, path string) kbsReply {
	return r.kbs(path, "", "Authorization", "Bearer "+g.token)
}
