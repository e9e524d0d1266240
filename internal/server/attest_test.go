package server

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/rvctl/rvctl/internal/server/attestapi"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/manifest"
)

const attest = "POST /attestation"

func sampleEvidence(reportData string) string {
	return b64url([]byte(`{"svn":"1","report_data":"` + b64([]byte(reportData)) + `"}`))
}

// request has one piece of evidence, with more members after it.
func request(tee, evidence, more string, policyIDs ...string) string {
	return fmt.Sprintf(`{"verification_requests":[{"tee":%q,"evidence":%q%s}],"policy_ids":%s}`, tee, evidence, more, must(json.Marshal(policyIDs)))
}

const withNonce = `,"runtime_data":{"raw":"bm9uY2U"}`

func upload(id, rego string) string {
	return fmt.Sprintf(`{"policy_id":%q,"policy":%q}`, id, b64url([]byte(rego)))
}

// claims checks a token against the server's key set with plain ECDSA, and returns its payload.
func (r *replica) claims(token string) string {
	r.Helper()
	decode := func(s string) []byte { return must(base64.RawURLEncoding.DecodeString(s)) }
	var set struct{ Keys []struct{ X, Y string } }
	check(r.TB, json.Unmarshal([]byte(r.curl("GET /.well-known/jwks.json", "", 200)), &set))
	key := must(ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{4}, decode(set.Keys[0].X), decode(set.Keys[0].Y))))
	parts := strings.Split(token, ".")
	digest, signature := sha256.Sum256([]byte(parts[0]+"."+parts[1])), decode(parts[2])
	if !ecdsa.Verify(key, digest[:], new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:])) {
		r.Fatal("the key set does not verify the token")
	}
	return string(decode(parts[1]))
}

func (r *replica) judges(body, status string, texts ...string) {
	r.Helper()
	r.contains("the token", r.claims(r.curl(attest, body, 200)), append(texts, `"ear.status":"`+status+`"`))
}

func TestSNPGuestIsAffirmedUntilItsReleaseIsRevoked(t *testing.T) {
	s, amd := newSite(t), et.NewAMD(t, et.Milan)
	s.trustTestRoots(amd.Roots()...)
	r := s.start().asAdmin()
	values := map[string]json.RawMessage{}
	for name, value := range map[string]int{"snp_bootloader": et.Bootloader, "snp_tee_svn": et.TEE, "snp_snp_svn": et.SNP, "snp_microcode": et.Microcode} {
		values[name] = fmt.Appendf(nil, "[%d]", value)
	}
	release := s.sign(testbundle.Manifest(manifest.Manifest{Values: values, Measurements: map[string]manifest.Measurement{
		"snp_launch_measurement": {Algorithm: "sha384", Value: strings.Repeat("61", 48)},
	}}))
	guest := b64url(amd.Evidence(et.Guest{Measurement: []byte(strings.Repeat("a", 48)), ReportData: []byte("nonce")}))

	r.judges(request("snp", guest, withNonce), "warning")
	r.curl(register, registration("bundle", testbundle.File(release)), 200)
	r.judges(request("snp", guest, withNonce), "affirming")
	r.judges(request("snp", guest, ""), "warning", `"unchecked":["freshness"]`)
	r.curl(attest, request("snp", guest, `,"runtime_data":{"raw":"b3RoZXI"}`), 422, "AS.EVIDENCE.BINDING_MISMATCH")
	r.curl(attest, request("snp", guest, withNonce+`,"init_data":{"init_data_digest":"`+b64url([]byte(strings.Repeat("b", 32)))+`"}`), 422, "init-data-mismatch")
	r.curl(attest, request("snp", b64url(et.NewAMD(t, et.Milan).Evidence(et.Guest{})), ""), 422, "AS.EVIDENCE.VERIFICATION_FAILED", "untrusted-root")
	r.curl(register, registration("bundle", testbundle.File(s.sign(testbundle.Revocation(release, "a flaw")))), 200)
	r.judges(request("snp", guest, withNonce), "contraindicated")
	r.curl("GET /metrics", "", 200, `rvctl_appraisals_total{status="affirming"} 1`)
}

func TestAGuestMustBeBoundToTheInitDataDocument(t *testing.T) {
	const document = "algorithm = 'sha256'\nversion = '0.1.0'\n[data]\nkey = 'value'\n"
	s, amd, digest := newSite(t), et.NewAMD(t, et.Milan), sha256.Sum256([]byte(document))
	s.trustTestRoots(amd.Roots()...)
	r := s.start()
	guest := b64url(amd.Evidence(et.Guest{HostData: digest[:], ReportData: []byte("nonce")}))
	with := func(text string) string {
		return request("snp", guest, withNonce+`,"init_data":{"init_data_toml":`+quote(text)+`}`)
	}
	r.judges(with(document), "warning", `"init_data_claims":{"key":"value"}`)
	r.curl(attest, with(document+"\n"), 422, "init-data-mismatch")
	r.grpcurl(attestationAPI+"AttestationEvaluate", request("sample", sampleEvidence(""), `,"init_data_toml":"key"`, "default"), "Aborted", "is not TOML")
}

func TestAReportAboveVMPL0GetsNoTokenFromAPolicyThatDoesNotLook(t *testing.T) {
	s, amd := newSite(t), et.NewAMD(t, et.Milan)
	s.trustTestRoots(amd.Roots()...)
	r := s.start().asAdmin()
	guest := b64url(amd.Evidence(et.Guest{VMPL: 1, ReportData: []byte("nonce")}))
	r.curl("POST /policy", upload("blind", "package policy\nhardware := 2"), 200)
	r.curl("POST /policy", upload("looks", "package policy\nhardware := 2 if input.snp.vmpl == 1"), 200)
	r.curl(attest, request("snp", guest, withNonce, "blind"), 422, "wrong-vmpl")
	r.judges(request("snp", guest, withNonce, "looks"), "affirming")
}

func TestCollateralOfEachPlatformIsTried(t *testing.T) {
	s, intel := newSite(t), et.NewIntel(t)
	s.trustTestRoots(intel.Roots()...)
	guest := request("tdx", b64url(intel.Evidence(et.Guest{ReportData: []byte("nonce")})), withNonce)
	other := []byte(strings.Replace(string(intel.Collateral()), "UpToDate", "UpToDatf", 1))
	s.Attestation.Collateral = [][]byte{other}
	s.start().curl(attest, guest, 422, "bad-collateral")
	s.Attestation.Collateral = [][]byte{other, intel.Collateral()}
	s.start().judges(guest, "warning", `"tcb_status":"UpToDate"`)
}

func TestPinnedKeyVouchesOnlyForItsTEE(t *testing.T) {
	s, issuer := newSite(t), et.NewIssuer(t, "RS256")
	token := request("maa", b64url(issuer.MAA("sevsnpvm", et.Guest{ReportData: []byte("nonce")})), withNonce)
	s.Attestation.Pins = map[string]attestapi.Pin{"maa": {Keys: issuer.Keys(), Issuer: et.IssuerName}}
	s.start().judges(token, "warning")
	s.Attestation.Pins = map[string]attestapi.Pin{"tpm": {Keys: issuer.Keys()}, "maa": {Keys: et.NewIssuer(t, "RS256").Keys(), Issuer: et.IssuerName}}
	s.start().curl(attest, token, 422, "bad-signature")
}

func TestPoliciesAreKeptInTheStore(t *testing.T) {
	const rego = "package policy\nexecutables := 3 if query_reference_value(\"proxy\") != null\nelse := 97\n"
	s := newSite(t)
	r := s.start().asAdmin()
	guest := func(ids ...string) string { return request("sample", sampleEvidence("nonce"), withNonce, ids...) }

	r.curl("GET /policy", "", 200, "[]")
	r.curl(attest, guest("mine"), 404, `"reason":"no-policy"`)
	r.curl("POST /policy", upload("mine", "package policy\nallow if {"), 400, "mine")
	r.curl("POST /policy", upload("../mine", rego), 400, "policy_id must be")
	r.curl("POST /policy", upload("mine", "package policy\nexecutables := 33"), 200)
	r.judges(guest("mine"), "warning")
	r.curl("POST /policy", `{"policy_id":"mine_cpu","policy":"`+b64([]byte(rego))+`"}`, 200) // padded, as people send it
	r.judges(guest("mine"), "contraindicated", `"ear.appraisal-policy-id":"mine"`)
	r.stop()

	s.imports(s.release("1.0", "proxy", "one"))
	r = s.start().asAdmin()
	r.judges(guest("mine"), "affirming")
	hash := sha512.Sum384([]byte(rego))
	r.curl("GET /api/as/policy", "", 200, `{"policy-id":"mine_cpu","policy-hash":"`+b64url(hash[:])+`"}`)
	r.curl("GET /policy/mine_cpu", "", 200, rego)
	r.grpcurl(attestationAPI+"ListAttestationPolicies", "{}", "OK", `"mine_cpu"`, b64url(hash[:]))
	r.grpcurl(attestationAPI+"GetAttestationPolicy", `{"policy_id":"mine_cpu"}`, "OK", b64url([]byte(rego)))
	r.grpcurl(attestationAPI+"SetAttestationPolicy", upload("default_cpu", rego), "OK")
	r.judges(guest(), "affirming")
	r.grpcurl(attestationAPI+"DeleteAttestationPolicy", `{"policy_id":"default_cpu"}`, "OK")
	r.judges(guest(), "warning") // the built-in policy again
	r.curl("DELETE /policy/mine_cpu", "", 200)
	r.curl("DELETE /policy/mine_cpu", "", 404)

	r.curl("POST /policy", upload("broken", "package policy\nexecutables := 1000"), 200)
	r.curl(attest, guest("broken"), 500, `"reason":"policy-failed"`)
}

func TestSimpleTokenNeedsEveryPolicy(t *testing.T) {
	s := newSite(t)
	s.Attestation.SimpleToken = true
	r := s.start().asAdmin()
	r.curl("POST /policy", upload("yes", "package policy\nallow := true"), 200)
	r.curl("POST /policy", upload("no", "package policy\nallow := false"), 200)
	r.contains("the token", r.claims(r.curl(attest, request("sample", sampleEvidence(""), "", "yes"), 200)), []string{`"tcb-status"`})
	r.curl(attest, request("sample", sampleEvidence(""), "", "yes", "no"), 422, "not-affirming")
}

func TestBindingsAreCheckedOrRefused(t *testing.T) {
	s := newSite(t)
	r := s.start()
	hash := sha512.Sum384([]byte(`{"a":"<b>","z":1}`))
	bound := sampleEvidence(string(hash[:]))
	r.judges(request("sample", bound, `,"runtime_data":{"structured":{"z":1,"a":"<b>"}}`), "warning", `"runtime_data_claims":{"a":`)
	r.grpcurl(attestationAPI+"AttestationEvaluate", request("sample", bound, `,"structured_runtime_data":`+quote(`{"z":1,"a":"<b>"}`), "default"), "OK", "attestationToken")
	r.grpcurl(attestationAPI+"AttestationEvaluate", request("sample", bound, `,"structured_runtime_data":""`, "default"), "Aborted", "is empty")
	r.curl(attest, `{"tee":"sample","evidence":"`+bound+`","policy_ids":[]`+withNonce+`}`, 422, "report-data-mismatch") // as up to v0.13

	for more, want := range map[string]string{
		`,"runtime_data":{"raw":""}`:                     "the runtime data is empty",
		`,"runtime_data":{"raw":"!"}`:                    "not base64url",
		`,"runtime_data":{"Raw":"bm9uY2U"}`:              "needs the member raw or structured",
		`,"runtime_data":{"raw":"AA","structured":{}}`:   "not both",
		`,"init_data":{"toml":""}`:                       "needs one member",
		`,"init_data":{"structured":{}}`:                 "not supported",
		`,"init_data":{"init_data_digest":""}`:           "digest is empty",
		`,"runtime_data_hash_algorithm":"md5"`:           "unknown hash algorithm",
		withNonce + `,"runtime_data":{"raw":"b3RoZXI="}`: "duplicate",
	} {
		r.curl(attest, request("sample", bound, more), 400, want)
	}
	r.curl(attest, strings.TrimSuffix(request("sample", bound, ""), "}")+withNonce+"}", 400, "belong inside")
	r.curl(attest, request("sgx", bound, ""), 400, "AS.REQUEST.UNSUPPORTED_TEE")
	r.curl(attest, `{"verification_requests":[]}`, 400, "needs 1 to 32")
	s.Attestation.InsecureAllowSample = false
	s.start().curl(attest, request("sample", bound, ""), 400, "--insecure-allow-sample")
}

func TestAnolisChallenge(t *testing.T) {
	s := newSite(t)
	if challenge := s.start().curl("POST /challenge", `{"tee":"snp","tee_params":""}`, 200); challenge != "" {
		t.Errorf("upstream's challenge is %q", challenge)
	}
	s.Trustee = trustee.Anolis
	var challenge struct {
		Nonce []byte
		Extra struct{ JWT string } `json:"extra-params"`
	}
	check(t, json.Unmarshal([]byte(s.start().curl("POST /challenge", "{}", 200)), &challenge))
	if len(challenge.Nonce) != 32 {
		t.Errorf("the nonce is %x", challenge.Nonce)
	}
	answer := func(token string) string {
		data := `{"challenge_token":"` + token + `"}`
		hash := sha512.Sum384([]byte(data))
		return request("sample", sampleEvidence(string(hash[:])), `,"runtime_data":{"structured":`+data+`}`)
	}
	other := s.start()
	other.judges(answer(challenge.Extra.JWT), "warning")
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: s.Attestation.ChallengeKey}, nil))
	other.curl(attest, answer(must(jwt.Signed(signer).Claims(jwt.Claims{Expiry: jwt.NewNumericDate(time.Now())}).Serialize())), 401, "has expired")
	s.Attestation.ChallengeKey = make([]byte, 32)
	s.start().curl(attest, answer(challenge.Extra.JWT), 401, "AS.CHALLENGE.INVALID_TOKEN")
}
