package audit_test

import (
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sigstore/sigstore-go/pkg/sign"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// auditRealLog takes an empty log through every kind of audit, and calls halfway after the third release.
func auditRealLog(t *testing.T, w rekor.Writer, root, location string, halfway func()) (publisher, *audit.Auditor, []audit.Document) {
	t.Helper()
	p := newPublisher()
	a := newAuditor(t, p.policyFile(root), location)
	far := &farSide{Auditor: newAuditor(t, p.policyFile(root))}
	expectError(t, "pass", far.receive(makePack(t, a, of())))

	var documents []audit.Document
	var releases []audit.Release
	for i := range 6 {
		documents = append(documents, p.releaseTo(t, w, fmt.Sprint(i)))
		releases = append(releases, audit.Release{Document: documents[i], Value: digest})
		expect(t, "pass")(a.Releases(t.Context(), releases...))
		expectError(t, "pass", far.receive(makePack(t, a, of(documents...))))
		if i == 2 {
			halfway()
			expect(t, "pass")(a.Log(t.Context()))
		}
	}
	expectSteps(t, expect(t, "pass")(a.Releases(t.Context(), releases[5])), "PPPPPPPP")

	newPublisher().releaseTo(t, w, "9")
	report := expect(t, "unexplained-entry")(a.Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{documents[0], documents[2], documents[3], documents[5]}}))
	if got := unexplained(report); len(report.Uses) != 6 || !slices.Equal(got, []uint64{1, 4}) {
		t.Errorf("found %+v", report.Uses)
	}
	expect(t, "pass")(a.Signer(t.Context(), audit.SignerOptions{Known: documents}))

	late := newAuditor(t, p.policyFile(root), location)
	if got := unexplained(must(late.Signer(t.Context(), audit.SignerOptions{From: new(uint64(4))}))); !slices.Equal(got, []uint64{4, 5}) {
		t.Errorf("from index 4, found %v", got)
	}
	return p, a, documents
}

func TestEmbeddedLog(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "log")
	log := must(rekor.OpenEmbedded(dir, dir+".key"))
	p := newPublisher()
	a := newAuditor(t, p.policyFile(string(must(trustroot.ForLog(log.Log())))))
	a.OwnLog = dir
	first := p.releaseTo(t, log, "1")
	expectSteps(t, expect(t, "pass")(a.Releases(t.Context(), audit.Release{Document: first})), "SPPPPPPS")
	p.releaseTo(t, log, "2")
	expectSteps(t, expect(t, "pass")(a.Log(t.Context())), "PP")
	if got := unexplained(must(a.Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{first}}))); !slices.Equal(got, []uint64{1}) {
		t.Errorf("unexplained: %v", got)
	}
}

func TestRekorV2(t *testing.T) {
	log := testserver.RekorV2(t)
	w := must(rekor.NewWriter(t.Context(), rekor.Server{URL: log.URL, Version: 2}))
	_, a, _ := auditRealLog(t, w, log.TrustedRoot, log.ReadURL, func() {})
	expectSteps(t, expect(t, "pass")(at(a, log.Dir).Log(t.Context())), "PP")
	report := expect(t, "unfinished")(at(a, log.URL).Log(t.Context())) // this server answers no reads
	if !strings.Contains(report.Err().Error(), "its tiles") {
		t.Errorf("no remedy in: %v", report.Err())
	}
}

// rekor-tiles' POSIX server answers no reads, so a proxy puts its tiles where its API says.
func TestRekorV2WithReadsUnderItsAPI(t *testing.T) {
	log, mux := testserver.RekorV2(t), http.NewServeMux()
	mux.Handle("POST /api/v2/log/entries", httputil.NewSingleHostReverseProxy(must(url.Parse(log.URL))))
	mux.Handle("GET /api/v2/", http.StripPrefix("/api/v2", http.FileServer(http.Dir(log.Dir))))
	server := httptest.NewServer(mux)
	defer server.Close()
	w := must(rekor.NewWriter(t.Context(), rekor.Server{URL: server.URL}))
	p, a, _ := auditRealLog(t, w, log.TrustedRoot, server.URL, func() {})

	expectError(t, "pass", w.CheckListed(t.Context(), a.Policy.Logs()))
	expectError(t, "unknown-log", w.CheckListed(t.Context(), []*rekor.Log{logtest.New(t).Trusted}))

	text := payload("again", noExpiry)
	s := rekor.Submission{PayloadType: manifest.ReleaseType, Payload: text, Signature: p.sign(manifest.ReleaseType, text), Key: p.key.Public()}
	for range 2 {
		if entry := must(w.Append(t.Context(), s)); entry.GetLogIndex() != 7 || s.Check(entry) != nil {
			t.Errorf("got entry %d: %v", entry.GetLogIndex(), s.Check(entry))
		}
	}
}

func TestRekorV1WithShards(t *testing.T) {
	if !testserver.Isolate(t) {
		return
	}
	log := testserver.RekorV1(t)
	w := must(rekor.NewWriter(t.Context(), rekor.Server{URL: log.URL, Version: 1}))
	p, a, documents := auditRealLog(t, w, log.TrustedRoot, log.URL, func() { log.AddShard(t) })
	report := expect(t, "pass")(a.Signer(t.Context(), audit.SignerOptions{Known: documents}))
	if expectSteps(t, report, "PPPPP"); len(report.Trees) != 2 {
		t.Errorf("the report: %+v", report)
	}

	keypair := must(sign.NewEphemeralKeypair(nil))
	options := sign.BundleOptions{TransparencyLogs: []sign.Transparency{sign.NewRekor(&sign.RekorOptions{BaseURL: log.URL, Version: 1})}}
	blob := audit.Document{Name: "blob.json", Data: must(protojson.Marshal(must(sign.Bundle(&sign.PlainData{Data: []byte("any file")}, keypair, options))))}

	ca := testserver.Fulcio(t)
	file := p.policyFile(log.TrustedRoot, ca.TrustedRoot)
	file.Publishers[0].Keys = []string{must(keypair.GetPublicKeyPem())}
	for _, subject := range []string{"release@example.com", "https://ci.example/app/release.yml@refs/heads/main"} {
		options.CertificateProvider = sign.NewFulcio(&sign.FulcioOptions{BaseURL: ca.URL})
		options.CertificateProviderOptions = &sign.CertificateProviderOptions{IDToken: ca.Token(t, testserver.Identity{Subject: subject})}
		must(sign.Bundle(&sign.DSSEData{Data: payload("7", noExpiry), PayloadType: manifest.ReleaseType}, must(sign.NewEphemeralKeypair(nil)), options))
		file.Publishers[0].Identities = append(file.Publishers[0].Identities, verify.IdentityRule{Issuer: testserver.Issuer, Subject: subject})
	}
	if got := unexplained(must(newAuditor(t, file, log.URL).Signer(t.Context(), audit.SignerOptions{}))); !slices.Equal(got, []uint64{7, 8, 9}) {
		t.Errorf("found %v", got)
	}

	// A pattern beside a key, in a shard that takes more than one request.
	for i := range 6 {
		newPublisher().releaseTo(t, w, fmt.Sprint(i))
	}
	file.Publishers[0].Identities = []verify.IdentityRule{{Issuer: testserver.Issuer, SubjectRegexp: "https://ci.example/app/release.yml@refs/.*"}}
	report = expect(t, "unexplained-entry")(newAuditor(t, file, log.URL).Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{blob}}))
	if got := unexplained(report); !slices.Equal(got, []uint64{9}) || report.Uses[0].Known != "the file signed in blob.json" {
		t.Errorf("found %+v", report.Uses)
	}

	// The search index, which no audit uses, files each kind of entry under another name.
	reader, active := must(rekor.OpenReader(t.Context(), log.URL, nil)), must(a.Policy.Logs()[0].OpenCheckpoint(report.Trees[1].Checkpoint))
	query := rekor.Query{Keys: []crypto.PublicKey{p.key.Public(), keypair.GetPublicKey()}, Subjects: []string{"release@example.com"}}
	var leaves []uint64
	expectError(t, "pass", reader.Find(t.Context(), active, query, func(batch []rekor.Leaf, _ uint64) error {
		for _, leaf := range batch {
			leaves = append(leaves, leaf.Index)
		}
		return nil
	}))
	if !slices.Equal(leaves, []uint64{0, 1, 2, 4, 5}) {
		t.Errorf("the index gave %v", leaves)
	}
}

func TestKeylessSigners(t *testing.T) {
	sigstore, id := testserver.Sigstore(t), testserver.Identity{Subject: "release@example.com"}
	workflow := testserver.Identity{Subject: "https://ci.example/app/release.yml@refs/heads/main"}
	release := func(id testserver.Identity, version string) audit.Document {
		return audit.Document{Name: version, Data: sigstore.SignAs(t, id, &sign.DSSEData{Data: payload(version, noExpiry), PayloadType: manifest.ReleaseType})}
	}
	known := release(id, "1")
	release(testserver.Identity{Subject: "other@example.com"}, "2")
	release(testserver.Identity{Subject: id.Subject, Issuer: "https://other.test"}, "3")

	// The log takes any certificate, so anyone can claim the identity.
	impostor, text := newPublisher(), payload("4", noExpiry)
	issuer := pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 1}, Value: []byte(testserver.Issuer)}
	must(must(rekor.NewWriter(t.Context(), rekor.Server{URL: sigstore.Log.URL, Version: 2})).Append(t.Context(), rekor.Submission{
		PayloadType: manifest.ReleaseType, Payload: text, Signature: impostor.sign(manifest.ReleaseType, text), Key: impostor.key.Public(),
		Certificate: selfSigned(impostor, &x509.Certificate{EmailAddresses: []string{id.Subject}, ExtraExtensions: []pkix.Extension{issuer}}),
	}))

	a := newAuditor(t, verify.PolicyFile{
		TrustedRoots: []string{sigstore.TrustedRoot},
		Publishers:   []verify.PublisherRule{{Identities: []verify.IdentityRule{{Issuer: testserver.Issuer, SubjectRegexp: "release@.*"}, {Issuer: testserver.Issuer, Subject: workflow.Subject}}}},
	}, sigstore.Log.ReadURL)
	expect(t, "pass")(a.Releases(t.Context(), audit.Release{Document: known}))
	o := audit.SignerOptions{Known: []audit.Document{known}}
	if uses := expect(t, "pass")(a.Signer(t.Context(), o)).Uses; len(uses) != 2 || uses[0].Impostor || !uses[1].Impostor {
		t.Errorf("found %+v", uses)
	}
	file := audit.Document{Name: "blob.json", Data: sigstore.SignAs(t, id, &sign.PlainData{Data: []byte("any file")})}
	expect(t, "unexplained-entry")(a.Signer(t.Context(), o))
	o.Known = append(o.Known, file)
	if use := expect(t, "pass")(a.Signer(t.Context(), o)).Uses[2]; use.Digest != fmt.Sprintf("sha256:%x", sha256.Sum256([]byte("any file"))) {
		t.Errorf("found %+v", use)
	}
	release(id, "5")
	release(workflow, "6")
	if got := unexplained(expect(t, "unexplained-entry")(a.Signer(t.Context(), o))); !slices.Equal(got, []uint64{5, 6}) {
		t.Errorf("unexplained: %v", got)
	}
}

func TestAnotherCallerOfTheWorkflowIsNotTheSigner(t *testing.T) {
	const workflow, own = "https://ci.example/shared/release.yml@refs/heads/main", "https://ci.example/acme/app"
	sigstore := testserver.Sigstore(t)
	for _, repository := range []string{own + "-fork", own} {
		sigstore.SignAs(t, testserver.Identity{Subject: workflow, Repository: repository}, &sign.DSSEData{Data: payload("1", noExpiry), PayloadType: manifest.ReleaseType})
	}
	a := newAuditor(t, verify.PolicyFile{
		TrustedRoots: []string{sigstore.TrustedRoot},
		Publishers:   []verify.PublisherRule{{Identities: []verify.IdentityRule{{Issuer: testserver.Issuer, Subject: workflow, SourceRepository: own}}}},
	}, sigstore.Log.ReadURL)
	if got := unexplained(expect(t, "unexplained-entry")(a.Signer(t.Context(), audit.SignerOptions{}))); !slices.Equal(got, []uint64{1}) {
		t.Errorf("unexplained: %v", got)
	}
}

func sample(name string) string { return filepath.Join(testkit.Root(), "testdata", "releases", name) }

func digestOf(name string) string {
	return fmt.Sprintf("%x", sha256.Sum256(readFile(sample(name)).Data))
}

func TestTheReleaseScriptsBundleInItsOwnLog(t *testing.T) {
	a := newAuditor(t, verify.PolicyFile{
		TrustedRoots: []string{sample("script-v2/trusted_root.json")},
		Publishers:   []verify.PublisherRule{{Keys: []string{sample("script-v2/signer.pub")}}},
	}, sample("script-v2/log"))
	bundle := readFile(sample("script-v2/release-manifest.trustee-bundle.json"))
	report := expect(t, "pass")(a.Releases(t.Context(), audit.Release{Document: bundle, ID: "demo-app", Version: "1", Value: digestOf("script-v2/artifact.bin")}))
	if expectSteps(t, report, "PPPPPPPS"); !strings.Contains(report.Subjects[0].Steps[0].Detail, "names no version") {
		t.Errorf("a version that is not signed passes unremarked: %+v", report.Subjects[0].Steps[0])
	}
	uses := must(a.Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{bundle}})).Uses
	if !slices.ContainsFunc(uses, func(u audit.Use) bool { return u.Kind == "dsse" && u.Known != "" }) {
		t.Errorf("found %+v", uses)
	}
}

func TestASLSAStatement(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	bundle := document(p.bundle(manifest.StatementType, readFile(sample("legacy-slsa/statement.json")).Data, log))
	for version, want := range map[string]string{"0.9.0": "pass", "0.9.1": "version-mismatch"} {
		release := audit.Release{Document: bundle, ID: "legacy-app", Version: version, Value: digestOf("legacy-slsa/artifact.bin")}
		expect(t, want)(p.auditor(t, log).Releases(t.Context(), release))
	}
}

func TestASilentLogIsGivenUpInTime(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for 25 s")
	}
	t.Parallel()
	var locations, roots []string
	done := make(chan struct{})
	defer close(done)
	for range 2 {
		log := logtest.New(t)
		server := logtest.Serve(log)
		server.SetTamper(func(string, int, []byte) (int, []byte) { <-done; return http.StatusOK, nil })
		locations, roots = append(locations, server.URL), append(roots, log.TrustedRoot())
	}
	// Past this deadline there would be an error in place of a report.
	ctx, stop := context.WithTimeout(t.Context(), 30*time.Second)
	defer stop()
	report, err := newAuditor(t, newPublisher().policyFile(roots...), locations...).Log(ctx)
	if err != nil || len(report.Subjects) != 2 {
		t.Fatal(report, err)
	}
	expectError(t, "unfinished", report.Err())
}
