package appraise_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/lestrrat-go/jwx/v3/jwa"
	"github.com/veraison/ear"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func newSigner() (*appraise.Signer, *ecdsa.PrivateKey) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	return must(appraise.NewSigner(key, appraise.SignerOptions{})), key
}

func part(token string, i int) []byte {
	return must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[i]))
}

func TestVeraisonVerifiesTheEAR(t *testing.T) {
	signer, key := newSigner()
	attester := newMachine(t).attest(guest, appraise.Request{At: et.NotBefore})
	result := must(compile(`trust_claims := {"executables": 33, "file-system": 2}
		extensions := [{"name": "example.tenant", "key": -70000, "value": {"id": 7}}]`).Appraise(t.Context(), attester, nil))
	result.Status, result.Vector["executables"] = appraise.Affirming, 2 // a caller's changes are not signed
	token := must(signer.EAR(result))

	var got ear.AttestationResult
	if err := got.Verify([]byte(token), jwa.ES256(), &key.PublicKey); err != nil {
		t.Fatal(err)
	}
	if _, err := got.MarshalJSON(); err != nil { // which validates
		t.Error(err)
	}
	cpu := got.Submods["cpu0"]
	if *cpu.Status != ear.TrustTierWarning || cpu.TrustVector.Executables != 33 || cpu.TrustVector.FileSystem != 2 || *cpu.AppraisalPolicyID != "test" {
		t.Errorf("got %+v with %+v", cpu, cpu.TrustVector)
	}
	et.WantClaims(t, *cpu.VeraisonAnnotatedEvidence, object{"snp.measurement": measurement[0], "init_data": hostData[0], "snp.init_data": nil})
	payload := et.Members(t, part(token, 1))
	et.WantClaims(t, payload, object{
		"exp":                            *got.IssuedAt + 300,
		"submods.cpu0.example.tenant":    object{"id": 7},
		"submods.cpu0.ear.rvctl.caveats": object{"unchecked": []string{"freshness"}, "valid-at": "2020-01-01T00:00:00Z"},
	})
	if time.Since(time.Unix(*got.IssuedAt, 0)) > time.Hour {
		t.Error("Request.At moved the time of issue")
	}
	_, stranger := newSigner()
	if got.Verify([]byte(token), jwa.ES256(), &stranger.PublicKey) == nil {
		t.Error("another key verifies the token")
	}
}

func TestAPolicyCannotOverwriteTheStatus(t *testing.T) {
	attester := newMachine(t).fresh()
	for _, name := range []string{"ear.status", "ear_status", "ear.trustworthiness-vector"} {
		_, err := compile(`hardware := 97
			extensions := [{"name": "`+name+`", "value": "affirming"}]`).Appraise(t.Context(), attester, nil)
		et.WantBadInput(t, err, "the token's own claims")
	}
}

func TestSubmoduleNames(t *testing.T) {
	signer, _ := newSigner()
	m, service, policy := newMachine(t), et.NewIssuer(t, "ES384"), compile("hardware := 2")
	data := service.NVIDIA(nonce, map[string]object{"GPU-0": nil, "GPU-1": nil, "SWITCH-0": nil})
	devices := must(appraise.Verify(t.Context(), appraise.Request{TEE: "nvidia", Evidence: data, Keys: service.Keys(), Issuer: et.IssuerName}))
	for version, cpu := range map[string]string{"": "cpu0", "v0.13": "cpu"} {
		results := []*appraise.Result{must(policy.Appraise(t.Context(), m.attest(guest, appraise.Request{Trustee: version}), nil))}
		for _, device := range devices {
			results = append(results, must(policy.Appraise(t.Context(), device, nil)))
		}
		payload := et.Members(t, part(must(signer.EAR(results...)), 1))
		for _, name := range []string{cpu, "gpu0", "gpu1", "switch0"} {
			et.WantClaims(t, payload, object{"submods." + name + ".ear.status": "affirming"})
		}
	}
}

func TestSimpleToken(t *testing.T) {
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	signer, attester := must(appraise.NewSigner(key, appraise.SignerOptions{Issuer: "us"})), newMachine(t).fresh()
	result := must(compile("allow := true").Appraise(t.Context(), attester, nil))
	token := must(signer.Simple(result))

	digest := sha512.Sum384([]byte(token[:strings.LastIndex(token, ".")]))
	if err := rsa.VerifyPKCS1v15(&key.PublicKey, crypto.SHA384, digest[:], part(token, 2)); err != nil {
		t.Fatal(err)
	}
	payload, policyHash := et.Members(t, part(token, 1)), sha512.Sum384([]byte("package policy\nallow := true"))
	et.WantClaims(t, payload, object{
		"iss": "us", "tee": "snp", "evaluation-reports": []object{{"policy-id": "test", "policy-hash": hex.EncodeToString(policyHash[:])}},
	})
	if status := must(claims.DecodeObject([]byte(payload.Text("tcb-status")))); status["snp.measurement"] != measurement[0] {
		t.Errorf("tcb-status is %v", status)
	}
	if keys := must(pki.ParseKeys(signer.KeySet())); !key.PublicKey.Equal(keys[0]) {
		t.Error("the key set has another key")
	}

	_, err := signer.Simple(result, must(compile("allow := false").Appraise(t.Context(), attester, nil)))
	et.WantRefusal(t, err, "not-affirming")
	_, err = signer.EAR(result)
	et.WantBadInput(t, err, "ES256")
	_, err = signer.Simple(&appraise.Result{Status: appraise.Affirming})
	et.WantBadInput(t, err, "does not come from a policy")
}
