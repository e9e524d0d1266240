package manifest

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/canonical"
)

var (
	goodPayload = manyMeasurements(1)
	evilPayload = manyMeasurements(2)
)

func envelopeOf(payloadType, payload string, signatures ...string) string {
	for i, signature := range signatures {
		signatures[i] = fmt.Sprintf(`{"keyid":"","sig":%q}`, base64.StdEncoding.EncodeToString([]byte(signature)))
	}
	return fmt.Sprintf(`{"payload":%q,"payloadType":%q,"signatures":[%s]}`,
		base64.StdEncoding.EncodeToString([]byte(payload)), payloadType, strings.Join(signatures, ","))
}

// fill writes GOOD, EVIL, ENV and EVILENV out.
var fill = strings.NewReplacer(
	"EVILENV", envelopeOf(ReleaseType, evilPayload, "sig"), "ENV", envelopeOf(ReleaseType, goodPayload, "sig"),
	"GOOD", goodPayload, "EVIL", evilPayload,
	"MATERIAL", `"verificationMaterial":{"tlogEntries":[{"logIndex":"7"}]}`,
).Replace

var trusteeShapes = map[string]struct{ signatures, entries int }{
	`GOOD`:                    {0, 0},
	`{"releasePayload":GOOD}`: {0, 0},
	`ENV`:                     {1, 0},
	`{"dsseEnvelope":ENV}`:    {1, 0},
	`[GOOD,ENV,ENV]`:          {1, 0},
	"ENV\n\nENV\n":            {1, 0},
	`{"content":{"dsseEnvelope":ENV},MATERIAL}`:                                                              {1, 1},
	`{"sourceBundle":{"dsseEnvelope":ENV,MATERIAL}}`:                                                         {1, 1},
	`{"sourceBundle":{"content":{"dsseEnvelope":ENV},MATERIAL}}`:                                             {1, 1},
	`{"sourceBundle":ENV,"dsseEnvelope":ENV,"rekorEntryV2":{"log_index":"7"}}`:                               {1, 1},
	`{"releasePayload":GOOD,"dsseEnvelope":ENV,"rekorEntryV1":{"uuid":{"body":"e30="}}}`:                     {1, 1},
	`{"dsseEnvelope":ENV,"rekorEntryV1":{"body":"e30="},"rekorEntryV2":null}`:                                {1, 1},
	`{"dsseEnvelope":ENV,"rekorEntryV2":{"logIndex":"7"},"sigstoreBundles":[{"dsseEnvelope":ENV,MATERIAL}]}`: {1, 1},
	`{"dsseEnvelope":ENV,"sourceBundle":{MATERIAL}}`:                                                         {1, 1},
	`{"releasePayload":GOOD,MATERIAL}`:                                                                       {0, 0},
	// A lookalike is compared, but lends no signature.
	`{"releasePayload":GOOD,"DsseEnvelope":ENV}`: {0, 0},
}

func TestParseBundleShapes(t *testing.T) {
	for shape, want := range trusteeShapes {
		b, err := ParseBundle([]byte(fill(shape)))
		if err != nil {
			t.Errorf("%s: %v", shape, err)
		} else if b.PayloadType != ReleaseType || string(b.Payload) != goodPayload || len(b.Signatures) != want.signatures || len(b.Entries()) != want.entries {
			t.Errorf("%s: got %d signatures and %d entries for %s", shape, len(b.Signatures), len(b.Entries()), b.Payload)
		}
	}
	if bundles, err := ParseBundles([]byte(fill(`[ENV,EVIL]`))); err != nil || len(bundles) != 2 || len(bundles[1].Signatures) != 0 {
		t.Errorf("an array of two payloads must give each its own signatures: %v", err)
	}
}

func TestEveryOtherCopyOfThePayloadIsCompared(t *testing.T) {
	good := fill("ENV")
	for shape, reason := range map[string]string{
		`{"releasePayload":EVIL,"dsseEnvelope":ENV}`:                                                        "payload-mismatch",
		`{"releasePayload":EVIL,"releasepayload":GOOD,"dsseEnvelope":ENV}`:                                  "payload-mismatch",
		`{"releasePayload":GOOD,"RELEASEPAYLOAD":EVIL,"dsseEnvelope":ENV}`:                                  "payload-mismatch",
		`{"relea\u017fePayload":EVIL,"dsseEnvelope":ENV}`:                                                   "payload-mismatch",
		`{"release_payload":EVIL,"dsseEnvelope":ENV}`:                                                       "payload-mismatch",
		strings.TrimSuffix(evilPayload, "}") + `,"dsseEnvelope":ENV}`:                                       "payload-mismatch",
		`{"subject":[],"predicateType":"slsa","dsseEnvelope":ENV}`:                                          "payload-mismatch",
		`{"dsseEnvelope":ENV,"content":{"dsseEnvelope":EVILENV}}`:                                           "envelope-mismatch",
		`{"dsseEnvelope":ENV,"sourceBundle":EVILENV}`:                                                       "envelope-mismatch",
		`{"dsseEnvelope":ENV,"sourceBundle":{"content":{"dsseEnvelope":EVILENV}}}`:                          "envelope-mismatch",
		`{"dsseEnvelope":EVILENV,"sigstoreBundles":[{"dsseEnvelope":ENV}]}`:                                 "envelope-mismatch",
		`{"dsseEnvelope":{"$serde_json::private::RawValue":"{}"},"sigstoreBundles":[{"dsseEnvelope":ENV}]}`: "envelope-mismatch",
		`{"dsseEnvelope":ENV,"dsse_envelope":EVILENV}`:                                                      "envelope-mismatch",
		strings.TrimSuffix(fill("EVILENV"), "}") + `,"dsseEnvelope":ENV}`:                                   "envelope-mismatch",
		strings.TrimSuffix(good, "}") + `,"Payload":"e30="}`:                                                "envelope-mismatch",
		`{"dsseEnvelope":ENV,"sourceBundle":` + envelopeOf("text/plain", goodPayload) + `}`:                 "payload-type",
	} {
		if _, err := ParseBundles([]byte(fill(shape))); fault.Reason(err) != reason {
			t.Errorf("%.150s\n got %v\nwant %s", shape, err, reason)
		}
	}
}

func TestMalformedBundles(t *testing.T) {
	signatures := func(from, n int) (list []string) {
		for i := range n {
			list = append(list, fmt.Sprint(from+i))
		}
		return list
	}
	for shape, want := range map[string]string{
		``:                        "is empty",
		`{}`:                      "holds no release",
		`[]`:                      "holds no release",
		`{"ReleasePayload":GOOD}`: "holds no release",
		`{"rv_list":[]}`:          "rvctl set-reference-value-list",
		`{"attestations":[]}`:     "rvctl verify-bundle",
		`{"messageSignature":{}}`: "rvctl verify-bundle",
		`"text"`:                  "should be a set of keys and values",
		`{"dsseEnvelope":ENV`:     "ends too early",
		`{"dsseEnvelope":ENV} x`:  "not valid JSON",
		`{"dsseEnvelope":"text"}`: "should be a JSON object",
		`{"dsseEnvelope":ENV,"dsseEnvelope":ENV}`:                  `duplicate JSON key "dsseEnvelope"`,
		`{"payload":"!","payloadType":"t"}`:                        "not base64",
		`{"payload":"e30="}`:                                       "no payloadType",
		`{"dsseEnvelope":ENV,"rekorEntryV1":{"a":1,"b":2}}`:        "exactly one Rekor v1 entry",
		envelopeOf(ReleaseType, goodPayload, signatures(0, 33)...): "at most 32 signers",
		`{"dsseEnvelope":` + envelopeOf(ReleaseType, goodPayload, signatures(0, 20)...) +
			`,"sourceBundle":` + envelopeOf(ReleaseType, goodPayload, signatures(20, 13)...) + `}`: "at most 32 signers",
		`{"dsseEnvelope":ENV,"rekorEntryV2":{"inclusionProof":{"hashes":[` + strings.Repeat(`"",`, 40_000) + `""]}}}`: "limit of 32768 values",
		`{"sigstoreBundles":[` + strings.Repeat("{},", 256) + `{}]}`:                                                  "at most 256 log entries",
		`[` + strings.Repeat("ENV,", 256) + `ENV]`:                                                                    "at most 256 envelopes",
		`{"x":` + strings.Repeat("[", 64) + strings.Repeat("]", 64) + `}`:                                             "limit of 64 levels",
		strings.Repeat(" ", 32<<20) + "ENV":                                                                           "limit of 32 MiB",
	} {
		if _, err := ParseBundles([]byte(fill(shape))); err == nil || !strings.Contains(err.Error(), want) || fault.Reason(err) != "" {
			t.Errorf("%.100s\n got %v\nwant %s", shape, err, want)
		}
	}
}

func TestEntriesStayWithTheirSignerWhenWrittenAgain(t *testing.T) {
	entry := func(version, body string) []*rekorpb.TransparencyLogEntry {
		return []*rekorpb.TransparencyLogEntry{{KindVersion: &rekorpb.KindVersion{Kind: "dsse", Version: version}, CanonicalizedBody: []byte(body)}}
	}
	written := &Bundle{PayloadType: ReleaseType, Payload: []byte(goodPayload), Signatures: []*Signature{
		{Bytes: []byte("first"), Entries: entry("0.0.1", "")}, // junk, which anyone can add
		{Bytes: []byte("second"), Entries: entry("0.0.2", "{}")},
	}}
	file, err := written.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	read, err := ParseBundle(file)
	if err != nil || len(read.Signatures[0].Entries) != 1 || len(read.Signatures[1].Entries) != 1 || !strings.Contains(string(file), "rekorEntryV2") {
		t.Fatalf("%v\n%s", err, file)
	}
}

func TestDigestIgnoresSpelling(t *testing.T) {
	// The value is from: printf '{"a":1,"b":2}' | sha256sum
	const want = "sha256:43258cff783fe7036d8a43033f830adfc60ec037382473548ac742b888292777"
	if got := (&Bundle{Payload: []byte(` {"b": 2.0, "\u0061": 1}`)}).Digest(); got != want {
		t.Errorf("got %s", got)
	}
}

func FuzzParseBundles(f *testing.F) {
	for shape := range trusteeShapes {
		f.Add([]byte(fill(shape)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		bundles, err := ParseBundles(data)
		if err != nil {
			return
		}
		for _, b := range bundles {
			if _, err := Parse(b.Payload); err != nil {
				continue
			}
			file, err := b.Marshal()
			if err != nil {
				t.Fatal(err)
			}
			if again, err := ParseBundle(file); err != nil || !canonical.Same(again.Payload, b.Payload) || len(again.Signatures) != len(b.Signatures) {
				t.Fatalf("the bundle does not survive being written: %v\n%s", err, file)
			}
		}
	})
}
