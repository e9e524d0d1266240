package server

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/rvctl/rvctl/appraise"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

const affirmAll = "package policy\nhardware := 2"

func TestKBSIsOffByDefault(t *testing.T) {
	newSite(t).start().curl("POST /kbs/v0/auth", `{"version":"0.4.0","tee":"snp"}`, 404)
}

func TestKBSGivesASecretUntilTheReleaseIsRevoked(t *testing.T) {
	b := newBroker(t)
	b.CloseReads = true // which guests are no part of
	b.put(`flat\x2Fkey\x2F1`, "flat")
	release, r := b.publish("app", 'a'), b.start()
	r.kbs(theResource, "").refused(401, "no-token", `"type":"https://github.com/confidential-containers/kbs/errors/TokenNotFound"`, `"detail":"`)
	g := b.guest('a').auth(r)
	r.kbs(theResource, "", "Cookie", g.cookie).refused(401, "no-token")
	g.attest(r)
	ways := [][]string{{"Cookie", g.cookie}, {"Authorization", "Bearer " + g.token}, {"Attestation", g.token, "Authorization", "Bearer api-key"}}
	for _, headers := range ways {
		r.kbs(theResource, "", headers...).holds(theSecret)
	}
	g.get(r, "resource/flat/key/1").holds("flat")
	header := must(base64.RawURLEncoding.DecodeString(g.get(r, theResource).member("protected")))
	if !regexp.MustCompile(`^{"alg":"ECDH-ES\+A256KW","enc":"A256GCM","epk":{"crv":"P-256","kty":"EC","x":"[\w-]{43}","y":"[\w-]{43}"}}$`).Match(header) {
		t.Errorf("guests cannot authenticate the header %s", header)
	}
	stranger := b.guest('b').join(r)
	stranger.get(r, theResource).refused(401, "not-affirming", "errors/PolicyDeny")
	stranger.get(r, "resource/no/such/thing").refused(401, "not-affirming")

	b.imports(b.sign(testbundle.Revocation(release, "a flaw")))
	for _, headers := range ways {
		r.kbs(theResource, "", headers...).refused(401, "not-affirming")
	}
	if strings.Contains(b.logged.String()+string(must(os.ReadFile(b.Store))), "hunter2") {
		t.Error("the secret is in the log or the store")
	}
}

func TestKBSAccessEnds(t *testing.T) {
	for name, c := range map[string]struct {
		end    func(broker, time.Time)
		status int
		reason string
	}{
		"with the release": {func(_ broker, expiry time.Time) { time.Sleep(time.Until(expiry)) }, 401, "not-affirming"},
		"with a stricter policy": {func(b broker, _ time.Time) {
			check(b.TB, b.withStore(func(st *store.Store) error {
				return st.PutAttestationPolicy(b.ctx, "default_cpu", "package policy\nhardware := 32")
			}))
		}, 401, "not-affirming"},
		"with the store": {func(b broker, _ time.Time) { check(b.TB, os.Remove(b.Store)) }, 503, "store-unavailable"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newBroker(t)
			r, expiry := b.start(), time.Now().Add(time.Hour).Truncate(time.Second)
			if name == "with the release" {
				expiry = expiry.Add(10*time.Second - time.Hour)
			}
			b.imports(b.sign(image(manifest.Release{ID: "app", Version: "1", Expires: expiry}, 'a')))
			g := b.guest('a').join(r)
			g.get(r, theResource).member("ciphertext")
			c.end(b, expiry)
			g.get(r, theResource).refused(c.status, c.reason)
		})
	}
	t.Run("with the token", func(t *testing.T) {
		t.Parallel()
		b := newBroker(t)
		b.Attestation.Signer = must(appraise.NewSigner(testbundle.NewKey().PrivateKey, appraise.SignerOptions{Lifetime: time.Second}))
		b.publish("app", 'a')
		r := b.start()
		g := b.guest('a').join(r)
		time.Sleep(time.Second)
		g.get(r, theResource).refused(401, "bad-token")
		r.kbs(theResource, "", "Cookie", g.cookie).refused(401, "no-token")
		g.send(r, g.answer()).refused(401, "nonce-used")
	})
}

func TestKBSRefusesWhatIsNotBound(t *testing.T) {
	b := newBroker(t)
	b.publish("app", 'a')
	r := b.start()
	g, other := b.guest('a').auth(r), b.guest('a').auth(r)
	answer := g.answer()
	other.send(r, answer).refused(401, "bad-session", "not this session's", "errors/AttestationError")
	other.send(r, strings.Replace(answer, g.nonce, other.nonce, 1)).refused(401, "report-data-mismatch")
	g.send(r, strings.Replace(answer, guestKey, otherKey, 1)).refused(401, "report-data-mismatch")
	r.kbs("attest", answer).refused(401, "bad-session", "no cookie")
	r.kbs("attest", answer, "Cookie", strings.Replace(g.cookie, ".snp.", ".sample.", 1)).refused(401, "bad-session", "not from this server")
	g.send(b.start(), answer).refused(401, "bad-session", "not from this server") // a restart forgets what was used
	for _, edit := range [][3]string{
		{`"ECDH-ES+A256KW"`, `"dir"`, "is not served"},
		{`"x":"a`, `"x":"b`, "tee-pubkey"},
		{`"init-data":null`, `"init-data":{"format":"json","body":"{}"}`, "only toml"},
		{`"primary_evidence"`, `"primary"`, "no primary_evidence"},
		{`"additional_evidence":""`, `"additional_evidence":"[]"`, "additional_evidence"},
	} {
		g.send(r, strings.Replace(answer, edit[0], edit[1], 1)).refused(401, "bad-request", edit[2])
	}
	r.kbs("auth", `{"version":"0.1.1","tee":"snp"}`).refused(401, "bad-request", "0.4.0")
	r.kbs("auth", `{"version":"0.4.0","tee":"a.b"}`).refused(401, "unsupported-tee")

	// Members that are not hashed count for nothing, and a large body takes the other path.
	g.token = g.send(r, strings.Replace(answer, `"kty":`, `"kid":"x",`+strings.Repeat(" ", 300<<10)+`"kty":`, 1)).member("token")
	g.get(r, theResource).holds(theSecret)
	g.send(r, answer).refused(401, "nonce-used")
}

func TestKBSTakesOnlyItsOwnTokens(t *testing.T) {
	b := newBroker(t)
	b.publish("app", 'a')
	r := b.start()
	g := b.guest('a').join(r)
	parts := strings.Split(g.token, ".")
	payload := r.claims(g.token)
	selfSigner := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: testbundle.NewKey().PrivateKey}, &jose.SignerOptions{EmbedJWK: true}))
	runtime := fmt.Sprintf(`,"runtime_data":{"structured":{"additional-evidence":"","nonce":%q,"tee-pubkey":%s}}`, g.nonce, guestKey)
	for _, token := range []string{
		parts[0] + "." + b64url([]byte(strings.Replace(payload, guestKey, otherKey, 1))) + "." + parts[2],
		b64url([]byte(`{"alg":"none"}`)) + "." + parts[1] + ".",
		must(must(selfSigner.Sign([]byte(payload))).CompactSerialize()),
		r.curl(attest, request("snp", b64url(b.amd.Evidence(g.Guest)), runtime), 200), // whose nonce the caller chose
		strings.Repeat("a", 200<<10),
	} {
		r.kbs(theResource, "", "Authorization", "Bearer "+token).refused(401, "bad-token", "errors/TokenVerifierError")
	}
}

func TestKBSStaysInItsFolder(t *testing.T) {
	b := newBroker(t)
	b.publish("app", 'a')
	outside, keys := filepath.Join(b.dir, "outside"), filepath.Join(b.KBS.Resources, "default/key")
	b.put("..data/mounted", "as in Kubernetes")
	b.put("default/key/large", strings.Repeat("x", 2<<20+1))
	check(t, os.WriteFile(outside, []byte("x"), 0o600), os.Symlink(outside, keys+"/absolute"), os.Mkdir(keys+"/folder", 0o700),
		os.Symlink(must(filepath.Rel(keys, outside)), keys+"/relative"), os.Symlink("../../..data/mounted", keys+"/inside"))
	r := b.start()
	g := b.guest('a').join(r)
	g.get(r, "resource/default/key/inside").holds("as in Kubernetes")
	for _, name := range []string{"../../outside", "default/../default/key/1", "%2e%2e/a/b", "..data/./mounted", "default//key/1", "default/key", "default/key/1%00", "default/key/1%0a", "default/key/2", "a/b/" + strings.Repeat("c", 300)} {
		g.get(r, "resource/"+name).refused(404, "no-resource")
	}
	for _, name := range []string{"absolute", "relative", "folder", "large"} {
		g.get(r, "resource/default/key/"+name).refused(500, "internal-error", "cannot be read")
	}
}

func TestKBSEncryptsToRSAKeys(t *testing.T) {
	b := newBroker(t)
	b.publish("app", 'a')
	r, key, g := b.start(), must(rsa.GenerateKey(rand.Reader, 2048)), b.guest('a')
	for _, algorithm := range []jose.KeyAlgorithm{jose.RSA_OAEP_256, jose.RSA1_5} {
		g.key = fmt.Sprintf(`{"alg":%q,"e":"AQAB","kty":"RSA","n":%q}`, algorithm, b64url(key.N.Bytes()))
		reply := g.join(r).get(r, theResource)
		plain := must(must(jose.ParseEncryptedJSON(reply.body, []jose.KeyAlgorithm{algorithm}, []jose.ContentEncryption{jose.A256GCM})).Decrypt(key))
		if string(plain) != theSecret || reply.member("protected") != b64url(fmt.Appendf(nil, `{"alg":%q,"enc":"A256GCM"}`, algorithm)) {
			t.Errorf("got %q from %s", plain, reply.body)
		}
	}
	g.key = fmt.Sprintf(`{"alg":"RSA1_5","e":"AQAB","kty":"RSA","n":%q}`, b64url(key.N.Bytes()[:128]))
	g.auth(r).send(r, g.answer()).refused(401, "bad-request", "2048")
}

func TestKBSWithDevicesAndInitData(t *testing.T) {
	const document = "algorithm = 'sha256'\r\nversion = '0.1.0'\n[data]\nkey = 'value'\n"
	b, gpu, digest := newBroker(t), et.NewGPU(t), sha256.Sum256([]byte(document))
	b.trustTestRoots(append(b.amd.Roots(), gpu.Roots()...)...)
	b.publish("app", 'a')
	r, g := b.start(), b.guest('a')
	g.HostData, g.initData = digest[:], `{"format":"toml","body":`+quote(document)+`}`
	g.auth(r).additional = `{"nvidia": ` + string(gpu.Evidence(make([]byte, 32), 1)) + `}`
	g.send(r, g.answer()).refused(401, "report-data-mismatch", "nvidia")
	g.additional = `{"nvidia": ` + string(gpu.Evidence(g.boundByDevices()[:32], 1)) + `}`
	g.send(r, strings.Replace(g.answer(), quote(g.additional), `""`, 1)).refused(401, "report-data-mismatch")
	g.send(r, strings.Replace(g.answer(), "'value'", "'other'", 1)).refused(401, "init-data-mismatch")
	r.contains("the token", r.claims(g.attest(r).token), []string{`"gpu0":`, `"init_data_claims":{"key":"value"}`})
	g.get(r, theResource).refused(401, "not-affirming") // the CPU alone is affirmed
	r.asAdmin().curl("POST /policy", upload("default_gpu", affirmAll), 200)
	g.get(r, theResource).holds(theSecret)

	svsm := b.guest('a').auth(r)
	svsm.additional = `{"tpm":{}}`
	svsm.send(r, strings.Replace(svsm.answer(), `"primary_evidence":{`, `"primary_evidence":{"svsm_manifest":"AA==",`, 1)).refused(401, "unsupported-tee", "SVSM")

	host := b.guest('a').authAs(r, "nvidia")
	host.send(r, host.answerWith(gpu.Evidence(host.bound()[:32], 1))).refused(401, "unsupported-tee", "primary")
}

func TestKBSResourcePolicies(t *testing.T) {
	b := newBroker(t)
	b.resourcePolicy(`result := {"a helper": 1}
allow if { data.plugin == "resource"; data["resource-path"][2] == "1"; data.query.q == "a\"b"; input.submods.cpu0["ear.status"] == "warning" }
allow if data["resource-path"] == "resource/default/key/1"
allow if { data.query.q == "fail"; 1 / count(data.rvctl.releases) }`)
	r := b.start()
	g := b.guest('a').join(r)
	g.get(r, theResource+"?q=a%22b").holds(theSecret)
	g.get(r, theResource).refused(401, "policy-denied")
	g.get(r, theResource+"?q=fail").refused(500, "policy-failed")
	b.publish("app", 'a') // the input is the verdict of now, and not the token's
	g.get(r, theResource+"?q=a%22b").refused(401, "policy-denied")

	b.Trustee = trustee.Anolis
	r = b.start()
	g.join(r).get(r, theResource).holds(theSecret)
	g.get(r, "resource/default/key/2").refused(403, "policy-denied")
}

func TestKBSPolicySeesOnlyReleasesThatAreProven(t *testing.T) {
	b := newBroker(t)
	b.resourcePolicy(`allow if data.rvctl.releases.platform.inference
allow if data.rvctl.releases.platform.firmware`)
	// Every guest meets this constraint, and none runs it.
	b.imports(b.sign(testbundle.Manifest(manifest.Manifest{
		Release: manifest.Release{ID: "firmware", Version: "1"}, Measurements: map[string]manifest.Measurement{},
		Values: map[string]json.RawMessage{"snp_bootloader": fmt.Appendf(nil, "[%d]", et.Bootloader)},
	})))
	digest := sha256.Sum256([]byte("init data"))
	b.publish("base", 'a')
	b.imports(b.sign(testbundle.Release(manifest.Release{ID: "inference", Version: "1"}, map[string]string{"init_data": "init data"})),
		b.sign(testbundle.Release(manifest.Release{ID: "training", Version: "1"}, map[string]string{"init_data": "other"})))
	r := b.start()
	get := func(letter byte, hostData [32]byte, debug bool) kbsReply {
		g := b.guest(letter)
		g.HostData, g.Debug = hostData[:], debug
		return g.join(r).get(r, theResource)
	}
	for range 2 { // the second time under a policy that affirms any guest
		get('a', digest, false).holds(theSecret)
		get('a', sha256.Sum256([]byte("other")), false).refused(401, "policy-denied")
		get('b', digest, false).refused(401, "policy-denied")
		get('a', digest, true).refused(401, "policy-denied")
		r.asAdmin().curl("POST /policy", upload("default", affirmAll), 200)
	}

	r.asAdmin().curl("POST /policy", upload("default", "package policy\nhardware := 32"), 200)
	get('a', digest, false).refused(401, "policy-denied") // it matches, but is not affirmed

	r.asAdmin().curl("DELETE /policy/default", "", 200)
	get('a', digest, false).holds(theSecret)
	unlogged := b.key.Sign(image(manifest.Release{ID: "base", Version: "2"}, 'b'))
	check(t, b.withStore(func(st *store.Store) error {
		selection := must(must(b.policy.Verify(unlogged, verify.Options{InsecureAllowUnlogged: true})).All())
		_, err := st.Import(b.ctx, []store.Change{{Selection: selection}}, store.ImportOptions{})
		return err
	}))
	get('b', digest, false).refused(401, "policy-denied")
}

func TestKBSReplicasOnPostgres(t *testing.T) {
	b := newBroker(t)
	b.Store = testserver.Postgres(t).NewDatabase(t)
	release := b.publish("app", 'a')
	one, two := b.start(), b.start()
	revision := one.server.follower.State().Snapshot.Revision
	g := b.guest('a').auth(one).attest(two)
	g.get(one, theResource).holds(theSecret)
	one.kbs(theResource, "", "Cookie", g.cookie).holds(theSecret)
	g.send(one, g.answer()).refused(401, "nonce-used")

	racer := b.guest('a').auth(one)
	answer := racer.answer()
	var tokens atomic.Int32
	var group sync.WaitGroup
	for _, r := range []*replica{one, two, one, two, one, two} {
		group.Go(func() {
			if reply := racer.send(r, answer); reply.status == 200 {
				tokens.Add(1)
			} else {
				reply.refused(401, "nonce-used")
			}
		})
	}
	group.Wait()
	if now := must(one.server.follower.Latest(b.ctx)).Revision; tokens.Load() != 1 || now != revision {
		t.Errorf("one nonce gave %d tokens, and the revision went from %d to %d", tokens.Load(), revision, now)
	}

	b.Attestation.ChallengeKey = []byte("of another --sign-key")
	g.get(b.start(), theResource).refused(401, "bad-token")
	b.imports(b.sign(testbundle.Revocation(release, "a flaw")))
	g.get(one, theResource).refused(401, "not-affirming")
	g.get(two, theResource).refused(401, "not-affirming")
}

// BenchmarkKBS runs auth, attest and one resource for SNP guests. Their signing counts in the time too.
func BenchmarkKBS(b *testing.B) {
	for _, database := range []string{"sqlite", "postgres"} {
		b.Run(database, func(b *testing.B) {
			site := newBroker(b)
			if database == "postgres" {
				site.Store = testserver.Postgres(b).NewDatabase(b)
			}
			site.publish("app", 'a')
			r := site.start()
			b.SetParallelism(8)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					site.guest('a').join(r).get(r, theResource).member("ciphertext")
				}
			})
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "exchanges/s")
		})
	}
}
