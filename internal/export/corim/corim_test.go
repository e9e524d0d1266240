package corim_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"math/big"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/rvctl/rvctl/internal/export/corim"
	"github.com/rvctl/rvctl/internal/site"
	rt "github.com/rvctl/rvctl/internal/testing/rvpstest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func build(values ...[]site.Value) *corim.Result {
	return must(corim.Build(slices.Concat(values...), corim.Options{At: rt.Now()}))
}

// diagnose gives a CoRIM in CBOR's diagnostic notation, with its CoMIDs opened and its own id as ID.
func diagnose(data []byte) string {
	text := regexp.MustCompile(`506\(h'[0-9a-f]*'\)`).ReplaceAllStringFunc(must(cbor.Diagnose(data)), func(tag string) string {
		return "506(<<" + must(cbor.Diagnose(must(hex.DecodeString(tag[6:len(tag)-2])))) + ">>)"
	})
	return regexp.MustCompile(`rvctl-[0-9a-f]{32}`).ReplaceAllString(text, "ID")
}

func TestSNP(t *testing.T) {
	a1, a2, d1 := rt.Hex("a1", 48), rt.Hex("a2", 48), rt.Hex("d1", 32)
	result := build(
		rt.Release(t, "app 0", store.Expired, rt.Names{"snp_launch_measurement": rt.Hex("a0", 48), "snp_bootloader": 1}),
		rt.Release(t, "app 1", store.Live, rt.Names{"snp_launch_measurement": a1, "snp_host_data": d1, "snp_bootloader": []int{4, 3}}),
		rt.Release(t, "app 2", store.Live, rt.Names{"snp_launch_measurement": a2, "snp_bootloader": 9}),
	)
	want := `501({0: "ID", 1: [` +
		`506(<<{1: {0: "ID/1/app 1"}, 4: {0: [[{0: {0: 111(h'2b060104019c780301')}, 1: 560(h'` + a1 + `')}, ` +
		`[{0: 641, 1: {2: [[7, h'` + a1 + `']]}}, {0: 642, 1: {4: 560(h'` + d1 + `')}}, {0: 647, 1: {1: 552(3)}}]]]}}>>), ` +
		`506(<<{1: {0: "ID/2/app 2"}, 4: {0: [[{0: {0: 111(h'2b060104019c780301')}, 1: 560(h'` + a2 + `')}, ` +
		`[{0: 641, 1: {2: [[7, h'` + a2 + `']]}}, {0: 647, 1: {1: 552(9)}}]]]}}>>)], ` +
		`3: 32("tag:amd.com,2024:snp-corim-profile"), 4: {1: 1(1830297600)}})` // date -ud 2028-01-01 +%s
	if got := diagnose(result.CBOR); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if !slices.Equal(result.Withdrawn, []string{"app 0 (expired)"}) {
		t.Errorf("withdrawn: %q", result.Withdrawn)
	}
	if len(result.Warnings) != 1 || !strings.HasPrefix(result.Warnings[0], "app 2 passes with any host data") {
		t.Errorf("warnings: %q", result.Warnings)
	}
}

// Given the values in Veraison's own samples, each part that we write stands in those samples.
func TestPartsEqualVeraisonsSamples(t *testing.T) {
	for file, test := range map[string]struct {
		names rt.Names
		parts string
	}{
		"sevsnp.cbor": {rt.Names{
			"snp_launch_measurement": "dpnmrBLM39HfrHDmSc4fBGyyr7sANDj0zd3+LMvhgvpf++jc25MEVDJOEMUseImA",
			"snp_bootloader":         10, "snp_tee_svn": 0, "snp_snp_svn": 23, "snp_microcode": 84,
		}, `4: \{0: \[\[\{0: \{0: 111.*?\}, 1: 560.*?\}, \[|\{0: 64[17], .*?\}\}|3: 32\(.*?\)`},
		"psa.cbor": {rt.Names{
			"psa_implementation_id": hex.EncodeToString([]byte("acme-implementation-id-000000001")),
			"psa_component.BL":      "87428fc522803d31065e7bce3cf03fe475096631e5e07bbd7a0fde60c4cf25c7",
			"psa_component.PRoT#1":  "0263829989b6fd954f72baaf2fc64bc2e2f01d692d4de72986ea808f6e99813f",
			"psa_signer_id":         "U3h5YwdTXfPsjYsVouLcVkFBnD0wYM/jIjjA+pc/eqM=",
		}, `4: \{0: \[\[\{0: \{0: 560.*?\}\}, \[|\{0: "psa.soft.*?\}\}|3: 32\(.*?\)`},
	} {
		sample := diagnose(must(os.ReadFile(testkit.Data(t, "evidence/corim/"+file))))
		parts := regexp.MustCompile(test.parts).FindAllString(diagnose(build(rt.Release(t, "app 1", store.Live, test.names)).CBOR), -1)
		if len(parts) != 4 {
			t.Errorf("%s: found the parts %q", file, parts)
		}
		for _, part := range parts {
			if !strings.Contains(sample, part) {
				t.Errorf("%s lacks %s", file, part)
			}
		}
	}
}

func TestPSA(t *testing.T) {
	id, bl, app, signer := rt.Hex("1d", 32), rt.Hex("b1", 32), rt.Hex("a1", 48), rt.Hex("51", 32)
	result := build(rt.Release(t, "app 1", store.Live, rt.Names{"psa_component.BL": bl, "psa_component.App#2": app, "psa_signer_id.BL": signer}),
		rt.Release(t, "board 1", store.Live, rt.Names{"psa_implementation_id": id}))
	want := `4: {0: [[{0: {0: 560(h'` + id + `')}}, [` +
		`{0: "psa.software-component", 1: {2: [[7, h'` + app + `']], 11: "App", 13: [560(h'` + rt.Hex("00", 32) + `')]}}, ` +
		`{0: "psa.software-component", 1: {2: [[1, h'` + bl + `']], 11: "BL", 13: [560(h'` + signer + `')]}}]]]}`
	if got := diagnose(result.CBOR); !strings.Contains(got, want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], "no psa_signer_id for psa_component.App#2") {
		t.Errorf("warnings: %q", result.Warnings)
	}
}

func TestWithdrawalLeavesAValueThatCannotMatch(t *testing.T) {
	digest := rt.Hex("a1", 48)
	guest := rt.Release(t, "app 1", store.Live, rt.Names{"snp_launch_measurement": digest})
	for name, values := range map[string][]site.Value{
		"measurement": rt.Release(t, "app 1", store.Revoked, rt.Names{"snp_launch_measurement": digest}),
		"component":   rt.Release(t, "app 1", store.Expired, rt.Names{"psa_component.BL": digest, "psa_implementation_id": rt.Hex("1d", 32)}),
		"host data":   slices.Concat(guest, rt.Release(t, "pod 1", store.Revoked, rt.Names{"snp_host_data": rt.Hex("d1", 32)})),
		"TCB":         slices.Concat(guest, rt.Release(t, "hosts 1", store.Expired, rt.Names{"snp_microcode": 84})),
		"bad TCB":     slices.Concat(guest, rt.Release(t, "hosts 1", store.Live, rt.Names{"snp_microcode": 256})),
	} {
		result := build(values)
		if result.Triples != 0 || strings.Contains(diagnose(result.CBOR), digest) || !bytes.Contains(result.CBOR, []byte(store.NoMatch)) {
			t.Errorf("%s: got %s", name, diagnose(result.CBOR))
		}
	}
}

func TestChoosingTheProfile(t *testing.T) {
	both := rt.Release(t, "app 1", store.Live, rt.Names{"snp_launch_measurement": rt.Hex("a1", 48), "psa_component.BL": rt.Hex("b1", 32)})
	for _, test := range []struct {
		values        []site.Value
		profile, want string
	}{
		{both, "", "choose --profile psa or snp"},
		{both, "tdx", `unknown --profile "tdx"`},
		{both[:1], "snp", "the store has no snp_launch_measurement"},
	} {
		if _, err := corim.Build(test.values, corim.Options{Profile: test.profile, At: rt.Now()}); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%q: got %v, want %q", test.profile, err, test.want)
		}
	}
}

func TestTheIDFollowsTheContent(t *testing.T) {
	values := rt.Release(t, "app 1", store.Live, rt.Names{"snp_launch_measurement": rt.Hex("a1", 48)})
	sooner := must(corim.Build(values, corim.Options{At: rt.Now(), ValidUntil: rt.Now().AddDate(0, 0, 1)})).CBOR
	id := regexp.MustCompile(`rvctl-[0-9a-f]{32}`).Find
	if first := build(values).CBOR; !bytes.Equal(first, build(values).CBOR) || bytes.Equal(id(first), id(sooner)) {
		t.Errorf("the ids are %s and %s", id(first), id(sooner))
	}
	if want := "4: {1: 1(1798848000)}"; !strings.Contains(diagnose(sooner), want) { // date -ud 2027-01-02 +%s
		t.Errorf("%s lacks %s", diagnose(sooner), want)
	}
}

// The signature is checked by RFC 9052's rules, with no COSE library.
func TestSign(t *testing.T) {
	unsigned := build(rt.Release(t, "app 1", store.Live, rt.Names{"snp_launch_measurement": rt.Hex("a1", 48)})).CBOR
	p384, edwards := must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)), ed25519.NewKeyFromSeed(make([]byte, 32))
	for algorithm, key := range map[string]crypto.Signer{"-35": p384, "-8": edwards} {
		template := &x509.Certificate{SerialNumber: big.NewInt(1)}
		template.Subject.CommonName = "x"
		chain := []*x509.Certificate{must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))))}
		signed := must(corim.Sign(unsigned, key, chain))
		var parts []any
		if signed[0] != 0xd2 || cbor.Unmarshal(signed[1:], &parts) != nil || !bytes.Equal(parts[2].([]byte), unsigned) {
			t.Fatalf("%x is no COSE_Sign1 around the CoRIM", signed)
		}
		want := `{1: ` + algorithm + `, 3: "application/rim+cbor", 8: h'a100a10064434e3d78', 33: h'` + hex.EncodeToString(chain[0].Raw) + `'}` // 8: {0: {0: "CN=x"}}
		if got := must(cbor.Diagnose(parts[0].([]byte))); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
		message, signature := must(cbor.Marshal([]any{"Signature1", parts[0], []byte{}, unsigned})), parts[3].([]byte)
		digest := sha512.Sum384(message)
		if !ed25519.Verify(edwards.Public().(ed25519.PublicKey), message, signature) &&
			!ecdsa.Verify(&p384.PublicKey, digest[:], new(big.Int).SetBytes(signature[:48]), new(big.Int).SetBytes(signature[48:])) {
			t.Errorf("%s: the signature is wrong", algorithm)
		}
		if !bytes.Equal(signed, must(corim.Sign(unsigned, key, chain))) {
			t.Errorf("%s: signing again gives other bytes", algorithm)
		}
		if _, err := corim.Sign(unsigned, must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), chain); err == nil || !strings.Contains(err.Error(), "not for the signing key") {
			t.Errorf("another key: %v", err)
		}
	}
}
