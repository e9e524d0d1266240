package evidencetest

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"maps"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// IssuerName is the issuer of every generated token.
const IssuerName = "https://verifier.test"

// An Issuer stands in for another verifier, or for a PSA device.
type Issuer struct {
	// Header and Claims are merged into every token; a nil value removes a member.
	Header, Claims map[string]any

	algorithm string
	key       crypto.Signer
}

// NewIssuer returns an issuer that signs with RS256, ES256 or ES384.
func NewIssuer(t testing.TB, algorithm string) *Issuer {
	t.Helper()
	i := &Issuer{algorithm: algorithm}
	switch algorithm {
	case "RS256":
		i.key = newRSA()
	case "ES384":
		i.key = newP384()
	default:
		i.key = testkit.NewP256()
	}
	return i
}

// Keys returns the value for evidence.Options.Keys.
func (i *Issuer) Keys() []crypto.PublicKey { return []crypto.PublicKey{i.key.Public()} }

// PublicPEM returns the key as a user would pin it.
func (i *Issuer) PublicPEM() []byte { return testkit.PublicPEM(i.key) }

func (i *Issuer) sign(message []byte) []byte {
	hash := crypto.SHA256
	if i.algorithm == "ES384" {
		hash = crypto.SHA384
	}
	h := hash.New()
	_, _ = h.Write(message)
	if key, ok := i.key.(*rsa.PrivateKey); ok {
		return testkit.Must(rsa.SignPKCS1v15(rand.Reader, key, hash, h.Sum(nil)))
	}
	return signECDSA(i.key, h.Sum(nil))
}

func merged(sets ...object) object {
	all := object{}
	for _, set := range sets {
		maps.Copy(all, set)
	}
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return all
}

func widened(b []byte, size int) []byte {
	return append(append([]byte{}, b...), make([]byte, size)...)[:size]
}

func hexField(b []byte, size int) string { return hex.EncodeToString(widened(b, size)) }

// JWT returns a token with the given claims, valid from NotBefore to NotAfter.
func (i *Issuer) JWT(claims map[string]any) []byte {
	standard := object{"iss": IssuerName, "iat": NotBefore.Unix(), "nbf": NotBefore.Unix(), "exp": NotAfter.Unix()}
	encode := base64.RawURLEncoding.EncodeToString
	signed := encode(toJSON(merged(object{"alg": i.algorithm, "typ": "JWT"}, i.Header))) + "." +
		encode(toJSON(merged(standard, claims, i.Claims)))
	return []byte(signed + "." + encode(i.sign([]byte(signed))))
}

// MAA returns Azure's token of the type sevsnpvm or azurevm.
func (i *Issuer) MAA(kind string, g Guest) []byte {
	snp := object{"x-ms-attestation-type": "sevsnpvm"}
	for name, value := range (object{
		"launchmeasurement": hexField(g.Measurement, 48), "hostdata": hexField(g.HostData, 32), "reportdata": hexField(g.ReportData, 64),
		"bootloader-svn": Bootloader, "tee-svn": TEE, "snpfw-svn": SNP, "microcode-svn": Microcode,
		"is-debuggable": g.Debug, "migration-allowed": false, "vmpl": g.VMPL,
	}) {
		snp["x-ms-sevsnpvm-"+name] = value
	}
	if kind == "sevsnpvm" {
		return i.JWT(snp)
	}
	return i.JWT(object{
		"x-ms-attestation-type": kind, "x-ms-isolation-tee": snp,
		"x-ms-runtime": object{"client-payload": object{"nonce": g.ReportData}},
	})
}

// Alibaba returns Alibaba Cloud's token for a TDX guest whose RTMRs are zero.
// status adds members to its tcb-status.
func (i *Issuer) Alibaba(g Guest, status map[string]any) []byte {
	flat := object{"tdx.td_attributes.debug": g.Debug}
	for name, value := range (object{
		"mr_td": hexField(g.Measurement, 48), "mr_config_id": hexField(g.HostData, 48), "report_data": hexField(g.ReportData, 64),
		"rtmr_1": hexField(nil, 48), "rtmr_2": hexField(nil, 48), "xfam": "e702060000000000",
	}) {
		flat["tdx.quote.body."+name] = value
	}
	return i.JWT(object{"aud": "https://service.test", "tcb-status": string(toJSON(merged(flat, status)))})
}

// EAR returns a result with Trustee's dotted names, or with the newer drafts' underscores.
func (i *Issuer) EAR(status string, underscores bool, g Guest) []byte {
	annotated := object{"report_data": hexField(g.ReportData, 64), "init_data": hexField(g.HostData, 32)}
	submod := object{"ear.status": status, "ear.appraisal-policy-id": "strict", "ear.veraison.annotated-evidence": annotated}
	if underscores {
		submod = object{"ear_status": status, "ear_appraisal_policy_ids": []string{"strict"}, "ear_attester_claims": annotated}
	}
	return i.JWT(object{"eat_profile": "tag:verifier.test,2020:ear", "submods": object{"cpu0": submod}})
}

// NVIDIA returns a detached EAT for devices with names such as GPU-0 and SWITCH-0,
// each healthy but for the claims given.
func (i *Issuer) NVIDIA(nonce []byte, devices map[string]map[string]any) []byte {
	return i.NVIDIAWith(nil, nonce, devices)
}

// NVIDIAWith is [Issuer.NVIDIA] with changes to the platform's claims.
func (i *Issuer) NVIDIAWith(platformChanges map[string]any, nonce []byte, devices map[string]map[string]any) []byte {
	tokens, digests := object{}, object{}
	for name, changes := range devices {
		prefix := "x-nvidia-" + strings.ToLower(strings.Split(name, "-")[0])
		token := i.JWT(merged(object{
			"eat_nonce": hexField(nonce, 32), "measres": "success", "secboot": true, "dbgstat": "disabled",
			prefix + "-attestation-report-signature-verified": true,
			prefix + "-attestation-report-nonce-match":        true,
			prefix + "-attestation-report-cert-chain":         object{"x-nvidia-cert-status": "valid", "x-nvidia-cert-ocsp-status": "good"},
			prefix + "-driver-version":                        "1.2.3",
			prefix + "-vbios-version":                         "04.03.02.01.05",
			prefix + "-bios-version":                          "6.7.8",
		}, changes))
		sum := sha256.Sum256(token)
		tokens[name], digests[name] = string(token), []any{"DIGEST", []string{"SHA-256", hex.EncodeToString(sum[:])}}
	}
	platform := i.JWT(merged(object{"eat_nonce": hexField(nonce, 32), "x-nvidia-overall-att-result": true, "submods": digests}, platformChanges))
	return toJSON([]any{[]string{"JWT", string(platform)}, tokens})
}
