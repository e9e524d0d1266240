package audit_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"math/big"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func unexplained(report *audit.Report) (indexes []uint64) {
	for _, use := range report.Uses {
		if use.Unexplained() {
			indexes = append(indexes, use.Index)
		}
	}
	return indexes
}

func TestAStolenKeyShowsUntilItIsExplained(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(300)
	first := p.release("1", log)
	statement := must(intoto.OfRelease(must(manifest.Parse(payload("1", noExpiry)))))
	p.bundle(manifest.StatementType, statement, log)
	newPublisher().release("9", log)
	o := audit.SignerOptions{Known: []audit.Document{first, p.revoke(first, log)}}
	server := logtest.Serve(log)
	a := at(p.auditor(t, log), server.URL)
	report := expect(t, "pass")(a.Signer(t.Context(), o))
	if expectSteps(t, report, "PSPPP"); len(report.Uses) != 3 || report.Uses[0].Known != "app 1" {
		t.Errorf("found %+v", report.Uses)
	}

	stolen := p.release("2", log)
	server.Requests("")
	for range 2 { // the second scan has nothing new to read
		if got := unexplained(expect(t, "unexplained-entry")(a.Signer(t.Context(), o))); !slices.Equal(got, []uint64{304}) {
			t.Errorf("unexplained: %v", got)
		}
	}
	if got := server.Requests("/tile/entries/"); !slices.Equal(got, []string{"/tile/entries/001.p/49"}) {
		t.Errorf("resuming took %v", got)
	}
	o.Known = append(o.Known, stolen)
	expect(t, "pass")(a.Signer(t.Context(), o))
}

func TestAnInterruptedScanMissesNothing(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	var want []uint64
	for _, index := range []int64{0, 16_383, 16_384, 30_000, 40_000} {
		p.release(fmt.Sprint(index), log.Grow(index))
		want = append(want, uint64(index))
	}
	server := logtest.Serve(log)
	a := at(p.auditor(t, log), server.URL)

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	expect(t, "unfinished")(a.Signer(ctx, audit.SignerOptions{Progress: func(uint64, uint64) { interrupt() }}))

	server.SetTamper(func(request string, status int, body []byte) (int, []byte) {
		if request == "/tile/entries/150" {
			return http.StatusNotFound, nil
		}
		return status, body
	})
	check := keepsState(t, a)
	expectSteps(t, expect(t, "unexplained-entry")(a.Signer(t.Context(), audit.SignerOptions{})), "PSSF")
	check()

	server.SetTamper(nil)
	server.Requests("")
	if got := unexplained(must(a.Signer(t.Context(), audit.SignerOptions{}))); !slices.Equal(got, want) {
		t.Errorf("found %v, want %v", got, want)
	}
	if got := server.Requests("/tile/entries/"); len(got) != 29 { // tiles 128 to 156
		t.Errorf("read %d entry tiles again", len(got))
	}
}

func TestAScanDoesNotResumeOnAnotherHistoryOrForOtherKeys(t *testing.T) {
	p, second, log := newPublisher(), newPublisher(), logtest.New(t).Grow(3)
	second.release("1", log)
	a := p.auditor(t, log)
	expect(t, "pass")(a.Signer(t.Context(), audit.SignerOptions{}))

	file := p.policyFile(log.TrustedRoot())
	file.Publishers = append(file.Publishers, second.rule("models"))
	both := newAuditor(t, file, log.Dir)
	both.StateFile = a.StateFile
	expect(t, "unexplained-entry")(both.Signer(t.Context(), audit.SignerOptions{}))
	expect(t, "pass")(both.Signer(t.Context(), audit.SignerOptions{Publishers: []string{"platform"}}))
	expect(t, "bad input")(both.Signer(t.Context(), audit.SignerOptions{Publishers: []string{"nobody"}}))

	fork := log.Cut(1).Add([]byte("another")).Grow(9)
	writeFile(t, a.StateFile, "%s", scriptState(log, 1))
	expect(t, "fork")(at(a, fork.Dir).Signer(t.Context(), audit.SignerOptions{}))

	for _, path := range must(filepath.Glob(a.StateFile + ".scans/*")) {
		writeFile(t, path, "{}")
	}
	expect(t, "bad input")(a.Signer(t.Context(), audit.SignerOptions{}))
	expect(t, "pass")(a.Signer(t.Context(), audit.SignerOptions{Rescan: true}))
	expect(t, "pass")(a.Signer(t.Context(), audit.SignerOptions{}))
}

func selfSigned(p publisher, template *x509.Certificate) []byte {
	template.SerialNumber = big.NewInt(1)
	return must(x509.CreateCertificate(rand.Reader, template, template, p.key.Public(), p.key))
}

// A thief, helped by the log, may spell an entry in any way that verification still reads.
func TestNoSpellingHidesAKey(t *testing.T) {
	p := newPublisher()
	entry := func(verifier string, der []byte) []byte {
		return testbundle.HashedRekord(nil, []byte("sig"), verifier, der)
	}
	plain := entry("publicKey", p.der())
	edit := func(from, to string) []byte { return bytes.Replace(plain, []byte(from), []byte(to), 1) }

	var key struct {
		Algorithm asn1.RawValue
		Point     asn1.BitString
	}
	must(asn1.Unmarshal(p.der(), &key))
	padded := must(asn1.Marshal(struct {
		Algorithm asn1.RawValue
		Point     asn1.BitString
		Extra     int
	}{key.Algorithm, key.Point, 1}))
	// Parsers shift a bit string with unused bits to the right, so this is the same key with none of its bytes.
	doubled := new(big.Int).Lsh(new(big.Int).SetBytes(key.Point.Bytes), 1).Bytes()
	key.Point = asn1.BitString{Bytes: doubled, BitLength: 8*len(doubled) - 1}
	shifted := must(asn1.Marshal(key))
	pem := base64.StdEncoding.EncodeToString([]byte(p.rule("").Keys[0]))

	bodies := [][]byte{
		plain,
		edit(`"rawBytes":"M`, `"rawBytes":"\u004d`),
		edit(`"rawBytes"`, `"raw\u0042ytes"`),
		edit(`"rawBytes":`, `"rawBytes" : `),
		edit(`"spec":`, `"decoy":{"rawBytes":"AAAA"},"spec":`),
		edit(`{"apiVersion"`, `{ "apiVersion"`),
		entry("publicKey", padded),
		entry("publicKey", shifted),
		fmt.Appendf(nil, `{"apiVersion":"0.0.2","kind":"intoto","spec":{"content":{"envelope":{"signatures":[{"publicKey":%q}]},`+
			`"payloadHash":{"algorithm":"sha256","value":%q}}}}`, pem, digest),
		entry("x509Certificate", selfSigned(p, &x509.Certificate{})),
		fmt.Appendf(nil, `{"apiVersion":"0.0.1","kind":"rekord","spec":{"signature":{"publicKey":{"content":%q}}}}`, pem),
		edit(`"0.0.2"`, `"0.0.3"`),
		edit("SHA2_256", "SHA3_256"),
	}
	log := logtest.New(t).Add(bodies...).Add(entry("publicKey", newPublisher().der()), []byte("{"), nil)
	got := unexplained(must(p.auditor(t, log).Signer(t.Context(), audit.SignerOptions{})))
	if !slices.Equal(got, []uint64{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}) {
		t.Errorf("found only %v", got)
	}
}

func TestKeysOfEveryTypeAreFound(t *testing.T) {
	edwards, _, err := ed25519.GenerateKey(nil)
	for _, key := range []crypto.PublicKey{
		must(edwards, err), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).Public(), must(rsa.GenerateKey(rand.Reader, 2048)).Public(),
	} {
		log := logtest.New(t).Add(testbundle.HashedRekord(nil, nil, "publicKey", must(x509.MarshalPKIXPublicKey(key))))
		p := newPublisher()
		file := p.policyFile(log.TrustedRoot())
		file.Publishers[0].Keys = append(file.Publishers[0].Keys, string(must(pki.PublicPEM(key))))
		expect(t, "unexplained-entry")(newAuditor(t, file, log.Dir).Signer(t.Context(), audit.SignerOptions{}))
	}
}

func TestTheListOfUsesIsBounded(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	known := p.release("1", log)
	repeated := log.Body(0)
	log.Filler = func(int64) []byte { return repeated }
	p.release("2", log.Grow(10_100))
	report := expect(t, "unexplained-entry")(p.auditor(t, log).Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{known}}))
	if len(report.Uses) != 10_001 || !slices.Equal(unexplained(report), []uint64{10_100}) || !strings.Contains(report.Err().Error(), "10101 entries") {
		t.Errorf("listed %d: %v", len(report.Uses), report.Err())
	}
}

// This takes no key: whoever serves the tiles can do it.
func TestATiledLogCannotHideBehindAnIndex(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(3)
	p.release("1", log)
	server := logtest.ServeV1(log)
	server.SetTamper(func(request string, status int, body []byte) (int, []byte) {
		if request == "/api/v1/index/retrieve" {
			return http.StatusOK, []byte("[]")
		}
		return status, body
	})
	a := p.auditor(t, log)
	expect(t, "bad-checkpoint")(at(a, server.URL).Signer(t.Context(), audit.SignerOptions{}))
	expect(t, "unexplained-entry")(a.Signer(t.Context(), audit.SignerOptions{}))
}

func TestALogOfThePublishersThatWasNotReadIsIncomplete(t *testing.T) {
	p, q, log, other := newPublisher(), newPublisher(), logtest.New(t), logtest.New(t)
	file := verify.PolicyFile{Publishers: []verify.PublisherRule{p.rule("platform"), q.rule("models")}}
	file.Publishers[0].TrustedRoots = []string{log.TrustedRoot()}
	file.Publishers[1].TrustedRoots = []string{log.TrustedRoot(), other.TrustedRoot()}
	a := newAuditor(t, file, log.Dir)
	report := expect(t, "bad input")(a.Signer(t.Context(), audit.SignerOptions{}))
	if last := report.Subjects[len(report.Subjects)-1]; report.Result != audit.Incomplete || last.Name != other.Origin || !strings.Contains(report.Err().Error(), "--rekor-url") {
		t.Errorf("the report: %+v", report)
	}
	expect(t, "pass")(a.Signer(t.Context(), audit.SignerOptions{Publishers: []string{"platform"}}))
	expect(t, "pass")(at(a, log.Dir, other.Dir).Signer(t.Context(), audit.SignerOptions{}))

	a.OwnLog = other.Dir // which needs no naming
	q.release("1", other)
	expect(t, "unexplained-entry")(a.Signer(t.Context(), audit.SignerOptions{}))

	// Another shard may have the same key.
	sibling := strings.ReplaceAll(log.TrustedRoot(), log.Origin, "next.test")
	expect(t, "bad input")(newAuditor(t, p.policyFile(log.TrustedRoot(), sibling), log.Dir).Signer(t.Context(), audit.SignerOptions{}))
}

func TestTheLogMustAgreeWithTheKnownBundles(t *testing.T) {
	for name, kind := range kinds {
		t.Run(name, func(t *testing.T) {
			p, log := newPublisher(), kind.newLog(t)
			first, _, third := p.release("1", log), p.release("2", log), p.release("3", log)
			o := audit.SignerOptions{Known: []audit.Document{first, third}}
			scan := func(want string, l *logtest.Log) *audit.Report {
				return expect(t, want)(at(p.auditor(t, log), kind.serve(l).URL).Signer(t.Context(), o))
			}
			scan("rollback", log.Cut(1))
			evidence := scan("fork", log.Cut(1).Grow(5)).Evidence
			expect(t, "pass")(thirdParty(log).Evidence(t.Context(), readFile(evidence[0])))
			if name == "v1" {
				scan("rollback", log.Shard(2))
				return
			}
			log.Write("checkpoint", []byte(log.Checkpoint(1)))
			if got := unexplained(scan("unexplained-entry", log)); !slices.Equal(got, []uint64{1}) {
				t.Errorf("behind an old checkpoint, found %v", got)
			}
		})
	}
}

func TestAKnownBundleMayAlsoBeInAnUntrustedLog(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	o := audit.SignerOptions{Known: []audit.Document{p.release("1", logtest.New(t).Grow(5), log)}}
	expect(t, "pass")(p.auditor(t, log).Signer(t.Context(), o))
}

func TestAScanThatMissedAKnownEntryIsIncomplete(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	o := audit.SignerOptions{Known: []audit.Document{p.release("1", log), newPublisher().release("9", log)}}
	a := p.auditor(t, log)
	expect(t, "pass")(a.Signer(t.Context(), o))
	writeFile(t, must(filepath.Glob(a.StateFile + ".scans/*"))[0], `{"scanVersion":1,"checkpoint":%q,"next":2,"uses":[]}`, log.Checkpoint(2))
	if report := expect(t, "bad input")(a.Signer(t.Context(), o)); report.Result != audit.Incomplete || !strings.Contains(report.Err().Error(), "app 1 at index 0") {
		t.Errorf("got %v", report.Err())
	}
	o.Rescan = true
	expect(t, "pass")(a.Signer(t.Context(), o))
}

func TestAnEntryFiledInAKnownBundleIsNotExplainedByThat(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	known := p.bundle(manifest.ReleaseType, payload("1", noExpiry), log)
	known.Signatures = append(known.Signatures, p.bundle(manifest.ReleaseType, payload("666", noExpiry), log).Signatures...)
	report := expect(t, "unexplained-entry")(p.auditor(t, log).Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{document(known)}}))
	want := fmt.Sprintf("sha256:%x", sha256.Sum256(known.Payload))
	if uses := report.Uses; uses[0].Payload != want || uses[1].Payload != "" || uses[1].DigestOf != "signed bytes" {
		t.Errorf("found %+v, want the payload %s", uses, want)
	}
}

func TestAScanOfRekorV1ResumesAndTakesNothingOnTrust(t *testing.T) {
	p, old := newPublisher(), logtest.NewV1(t).Grow(7)
	p.release("1", old)
	log := old.Shard(2).Grow(700)
	p.release("2", log)
	server := logtest.ServeV1(old, log)
	a := at(p.auditor(t, log), server.URL)
	hide := func(change func(body []byte) []byte) {
		server.SetTamper(func(request string, status int, body []byte) (int, []byte) {
			if strings.HasSuffix(request, "/retrieve") && bytes.Contains(body, []byte(`"logIndex":700`)) {
				body = change(body)
			}
			return status, body
		})
	}
	o := audit.SignerOptions{From: new(uint64(8))}
	hide(func([]byte) []byte { return []byte("[]") })
	if err := expect(t, "unfinished")(a.Signer(t.Context(), o)).Err(); !strings.Contains(err.Error(), "entry at index 708") {
		t.Errorf("got %v", err)
	}
	hide(func(body []byte) []byte {
		return bytes.Replace(body, base64.StdEncoding.AppendEncode(nil, log.Body(700)), []byte("AAAA"), 1)
	})
	expect(t, "bad-proof")(a.Signer(t.Context(), o))

	server.SetTamper(nil)
	server.Requests("")
	if got := unexplained(must(a.Signer(t.Context(), o))); !slices.Equal(got, []uint64{708}) {
		t.Errorf("found %v", got)
	}
	if got := server.Requests("/api/v1/log/entries/retrieve"); len(got) != 7 { // leaves 640 to 700
		t.Errorf("resuming took %d requests", len(got))
	}
	if got := unexplained(must(a.Signer(t.Context(), audit.SignerOptions{From: new(uint64(7))}))); !slices.Equal(got, []uint64{7, 708}) {
		t.Errorf("from an earlier start, found %v", got)
	}
}

func TestAStartIsRememberedAndNeverMovesOnByItself(t *testing.T) {
	p, log := newPublisher(), logtest.NewV1(t)
	p.release("old", log)
	a, now := at(p.auditor(t, log), logtest.ServeV1(log.Grow(5)).URL), audit.SignerOptions{FromNow: true}
	expect(t, "unfinished")(a.Signer(t.Context(), now)) // it has searched nothing
	for _, o := range []audit.SignerOptions{now, {}, {From: new(uint64(5))}} {
		report := expect(t, "pass")(a.Signer(t.Context(), o))
		if report.Trees[0].From != 5 || !slices.Equal(report.Unchecked, []string{"earlier-entries"}) || !strings.Contains(fmt.Sprint(report.Subjects), "from index 5 on") {
			t.Errorf("the report does not state its start: %+v", report)
		}
	}
	finds := func(a *audit.Auditor, o audit.SignerOptions, want ...uint64) {
		t.Helper()
		if got := unexplained(must(a.Signer(t.Context(), o))); !slices.Equal(got, want) {
			t.Errorf("found %v, want %v", got, want)
		}
	}
	p.release("stolen", log)
	next := log.Shard(2)
	p.release("stolen again", next)
	a = at(a, logtest.ServeV1(log, next).URL)
	finds(a, now, 5, 6)

	file := p.policyFile(log.TrustedRoot())
	file.Publishers = append(file.Publishers, newPublisher().rule("models"))
	more := newAuditor(t, file, a.Locations...)
	more.StateFile = a.StateFile
	finds(more, now, 5, 6)

	for index, want := range map[uint64]string{6: "began at index 5", 8: "past the end"} {
		if _, err := a.Signer(t.Context(), audit.SignerOptions{From: &index}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("from %d: got %v, want %q", index, err, want)
		}
	}
	finds(a, audit.SignerOptions{From: new(uint64(6)), Rescan: true}, 6)
	finds(a, audit.SignerOptions{Rescan: true}, 0, 5, 6)
	if _, err := a.Signer(t.Context(), now); err == nil || !strings.Contains(err.Error(), "began at index 0") {
		t.Errorf("a start dropped findings: %v", err)
	}
}

func TestABackdatedCertificateIsNoImpostor(t *testing.T) {
	const issuer, subject = "https://issuer.test", "release@example.com"
	ca, thief, now := newPublisher(), newPublisher(), time.Now()
	authority := must(x509.ParseCertificate(selfSigned(ca, &x509.Certificate{
		Subject: pkix.Name{CommonName: "authority"}, NotBefore: now.Add(-time.Hour), NotAfter: now.Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	})))
	certificate := must(x509.CreateCertificate(rand.Reader, &x509.Certificate{
		SerialNumber: big.NewInt(2), NotBefore: now.Add(-5 * time.Minute), NotAfter: now.Add(5 * time.Minute),
		EmailAddresses: []string{subject}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning},
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 1}, Value: []byte(issuer)}},
	}, authority, thief.key.Public(), ca.key))
	trusted := must(root.NewTrustedRoot(root.TrustedRootMediaType01,
		[]root.CertificateAuthority{&root.FulcioCertificateAuthority{Root: authority, ValidityPeriodStart: now}}, nil, nil, nil))

	log := logtest.New(t).Add(testbundle.HashedRekord(nil, nil, "x509Certificate", certificate))
	a := newAuditor(t, verify.PolicyFile{
		TrustedRoots: []string{log.TrustedRoot(), string(must(trusted.MarshalJSON()))},
		Publishers:   []verify.PublisherRule{{Identities: []verify.IdentityRule{{Issuer: issuer, Subject: subject}}}},
	}, log.Dir)
	expect(t, "unexplained-entry")(a.Signer(t.Context(), audit.SignerOptions{}))
}

func TestALogThatJoinsAfterNowIsReadWhole(t *testing.T) {
	p, first, second := newPublisher(), logtest.New(t).Grow(3), logtest.New(t)
	a, now := p.auditor(t, first), audit.SignerOptions{FromNow: true}
	expect(t, "unfinished")(a.Signer(t.Context(), now))
	p.release("stolen", second)
	both := newAuditor(t, p.policyFile(first.TrustedRoot(), second.TrustedRoot()), first.Dir, second.Dir)
	both.StateFile = a.StateFile
	if got := unexplained(must(both.Signer(t.Context(), now))); !slices.Equal(got, []uint64{0}) {
		t.Errorf("found %v", got)
	}
}

func TestOnePublishersBundleDoesNotExplainAnothersSignature(t *testing.T) {
	p, second, other, log := newPublisher(), newPublisher(), newPublisher(), logtest.New(t)
	known := p.release("1", log)
	second.release("1", log)
	other.release("1", log)
	file := p.policyFile(log.TrustedRoot())
	file.Publishers[0].Keys = append(file.Publishers[0].Keys, second.rule("").Keys...)
	file.Publishers = append(file.Publishers, other.rule("other"))
	for _, names := range [][]string{nil, {"other"}} {
		report := must(newAuditor(t, file, log.Dir).Signer(t.Context(), audit.SignerOptions{Publishers: names, Known: []audit.Document{known}}))
		if got := unexplained(report); !slices.Equal(got, []uint64{2}) {
			t.Errorf("of %q, found %v", names, got)
		}
	}
}
