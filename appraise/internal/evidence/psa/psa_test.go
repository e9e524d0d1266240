package psa

import (
	"encoding/base64"
	"encoding/hex"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

// The names of the claims, by CBOR key, and whether they hold bytes.
var names = map[string]struct {
	name  string
	bytes bool
}{
	"265": {"eat-profile", false}, "-75000": {"eat-profile", false},
	"10": {"psa-nonce", true}, "-75008": {"psa-nonce", true},
	"256": {"psa-instance-id", true}, "-75009": {"psa-instance-id", true},
	"2394": {"psa-client-id", false}, "-75001": {"psa-client-id", false},
	"2395": {"psa-security-lifecycle", false}, "-75002": {"psa-security-lifecycle", false},
	"2396": {"psa-implementation-id", true}, "-75003": {"psa-implementation-id", true},
	"268": {"psa-boot-seed", true}, "2397": {"psa-boot-seed", true}, "-75004": {"psa-boot-seed", true},
	"2398": {"psa-certification-reference", false}, "-75005": {"psa-certification-reference", false},
	"2399": {"psa-software-components", false}, "-75006": {"psa-software-components", false},
	"2400": {"psa-verification-service-indicator", false}, "-75010": {"psa-verification-service-indicator", false},
	"1": {"measurement-type", false}, "2": {"measurement-value", true}, "4": {"version", false},
	"5": {"signer-id", true}, "6": {"measurement-description", false},
}

func byName(byKey map[string]any) map[string]any {
	named := map[string]any{}
	for key, value := range byKey {
		if list, ok := value.([]any); ok {
			for i := range list {
				list[i] = byName(list[i].(map[string]any))
			}
		} else if names[key].bytes {
			data, _ := hex.DecodeString(value.(string))
			value = base64.StdEncoding.EncodeToString(data)
		}
		named[names[key].name] = value
	}
	return named
}

func wantEveryFlipRefused(t *testing.T, token []byte, opts evidence.Options) {
	t.Helper()
	for i := 1; i < len(token); i++ {
		_, err := Verify(et.Flip(token, i), opts)
		et.WantRefusal(t, err, evidence.BadSignature, "bad-algorithm")
	}
}

func TestRealTokens(t *testing.T) {
	for name, facts := range et.Expected(t, "psa/") {
		t.Run(name, func(t *testing.T) {
			keys, err := pki.ParseKeys(et.Sample(t, facts["with"].([]any)[0].(string)))
			if err != nil {
				t.Fatal(err)
			}
			result, err := Verify(et.Sample(t, name), evidence.Options{Keys: keys})
			if err != nil || result.Debug {
				t.Fatalf("got %+v, %v", result, err)
			}
			et.WantClaims(t, result.Claims, byName(facts["claims_by_cbor_key"].(map[string]any)))
			wantEveryFlipRefused(t, et.Sample(t, name), evidence.Options{Keys: keys})
		})
	}
}

func TestGeneratedToken(t *testing.T) {
	device := et.NewIssuer(t, "ES256")
	token := device.PSA(et.PSAClaims(et.Guest{ReportData: []byte("nonce"), Debug: true}))
	opts := evidence.Options{Keys: device.Keys(), ReportData: []byte("nonce")}
	for _, form := range [][]byte{token, token[1:], []byte(hex.EncodeToString(token)), []byte(base64.StdEncoding.EncodeToString(token))} {
		if result, err := Verify(form, opts); err != nil || !result.Debug || !result.FreshnessChecked {
			t.Fatalf("got %+v, %v", result, err)
		}
	}
	wantEveryFlipRefused(t, token, opts)
	_, err := Verify(token, evidence.Options{Keys: et.NewIssuer(t, "ES256").Keys()})
	et.WantRefusal(t, err, evidence.BadSignature)
	_, err = Verify(token, evidence.Options{Keys: device.Keys(), ReportData: []byte("other")})
	et.WantRefusal(t, err, evidence.ReportDataMismatch)
	_, err = Verify(token, evidence.Options{Keys: device.Keys(), InitData: make([]byte, 32)})
	et.WantRefusal(t, err, evidence.InitDataMismatch)
	_, err = Verify(token, evidence.Options{})
	et.WantBadInput(t, err, "--evidence-key")
}

func TestOlderProfilesAndBadClaims(t *testing.T) {
	device := et.NewIssuer(t, "ES256")
	opts := evidence.Options{Keys: device.Keys()}
	second, first := et.PSAClaims(et.Guest{}), map[int]any{}
	second[265], second[2397] = "http://arm.com/psa/2.0.0", []byte("seed")
	for old, key := range map[int]int{-75008: 10, -75009: 256, -75001: 2394, -75002: 2395, -75003: 2396, -75004: 2397, -75006: 2399} {
		first[old] = second[key]
	}
	for profile, set := range map[string]map[int]any{"PSA_IOT_PROFILE_1": first, "http://arm.com/psa/2.0.0": second} {
		result, err := Verify(device.PSA(set), opts)
		if err != nil {
			t.Fatal(err)
		}
		et.WantClaims(t, result.Claims, map[string]any{"eat-profile": profile, "psa-boot-seed": "c2VlZA==", "psa-client-id": -1})
	}

	for want, change := range map[string]map[int]any{
		"unknown profile":         {265: "tag:other"},
		"nonce has 4 bytes":       {10: []byte("tiny")},
		"lifecycle has the wrong": {2395: 0x13000},
		"has no measurement":      {2399: []map[int]any{{1: "BL"}}},
	} {
		set := et.PSAClaims(et.Guest{})
		for key, value := range change {
			set[key] = value
		}
		_, err := Verify(device.PSA(set), opts)
		et.WantBadInput(t, err, want)
	}
}

func FuzzParseClaims(f *testing.F) {
	seed, _ := cbor.Marshal(et.PSAClaims(et.Guest{}))
	f.Add(seed)
	f.Fuzz(func(t *testing.T, payload []byte) {
		if token, err := parseClaims(payload); err == nil && token.named()["psa-nonce"] == nil {
			t.Error("accepted claims with no nonce")
		}
	})
}

func TestAHugeTokenIsRefusedUnread(t *testing.T) {
	_, err := Verify(append([]byte{0xd2}, make([]byte, 1<<20)...), evidence.Options{Keys: et.NewIssuer(t, "ES256").Keys()})
	et.WantBadInput(t, err, "limit of 1 MiB")
}
