package main_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// logSuite is what must hold with every Rekor server.
var logSuite = map[string]func(*testing.T, realLog){
	"repeat":     testRepeat,
	"keys":       testKeyTypes,
	"failures":   testLogFailures,
	"lies":       testLies,
	"other root": testOtherRoot,
	"in-toto":    testInToto,
	"drop-in":    testDropIn,
}

func runLogSuite(t *testing.T, log realLog) {
	together(t, logSuite, func(t *testing.T, test func(*testing.T, realLog)) { test(t, log) })
}

func TestReleaseToRekorV2(t *testing.T) {
	t.Parallel()
	runLogSuite(t, logV2(testserver.RekorV2(t)))
}

func TestReleaseToOldRekorV2(t *testing.T) {
	t.Parallel()
	log := logV2(testserver.RekorV2Old(t))
	t.Run("repeat", func(t *testing.T) { testRepeat(t, log) })
	t.Run("in-toto", func(t *testing.T) { testInToto(t, log) })
}

func TestReleaseToRekorV1(t *testing.T) {
	t.Parallel()
	if !testserver.Isolate(t) {
		return
	}
	server := testserver.RekorV1(t)
	log := logV1(server)
	runLogSuite(t, log)
	t.Run("keyless", func(t *testing.T) { testKeylessWithoutTimestamp(t, log) })
	t.Run("several logs", func(t *testing.T) { testSeveralLogs(t, log) })
	t.Run("Ed25519 in two forms", func(t *testing.T) { testEd25519InTwoForms(t, log) })

	server.AddShard(t)
	t.Run("sharded", func(t *testing.T) {
		entry := member(parseJSON(testRepeatedBundle(t, log)), "sigstoreBundles", 0, "verificationMaterial", "tlogEntries", 0)
		if global, inShard := member(entry, "logIndex"), member(entry, "inclusionProof", "logIndex"); global == nil || inShard != nil {
			t.Errorf("the index is %v, and in the shard %v; want more than 0, and 0", global, inShard)
		}
	})
}

func testRepeat(t *testing.T, log realLog) { testRepeatedBundle(t, log) }

// testRepeatedBundle releases three times, with no --rekor-api-version.
func testRepeatedBundle(t *testing.T, log realLog) []byte {
	r, fresh, key := newRunner(t), newRunner(t), newKeyPair(t)
	command := releaseApp(log.flags(key)...)
	r.ok(command...)
	first := r.read(outBundle)
	r.ok(command...)
	if !bytes.Equal(r.read(outBundle), first) {
		t.Error("a repeat changed the bundle")
	}
	fresh.ok(command...) // answered by 409
	if !slices.Equal(fresh.signatures(), r.signatures()) {
		t.Error("a fresh runner made another signature")
	}
	r.accepts(log.trust(key)...)
	fresh.accepts(log.trust(key)...)
	log.holds(t, 1, key)
	r.lacks("home") // no key was invented

	if bundle := parseJSON(first); (member(bundle, "rekorEntryV1") != nil) != (log.tiles == "") || member(bundle, "rekorEntryV2") != nil {
		t.Errorf("rekorEntryV1 and rekorEntryV2 are for entries of kind dsse:\n%s", first)
	}
	return first
}

func testSeveralLogs(t *testing.T, v1 realLog) {
	r, key, v2 := newRunner(t), newKeyPair(t), logV2(testserver.RekorV2(t))
	r.write("trust.yaml", fmt.Sprintf("trustedRoots: [%q, %q]\npublishers: [{keys: [%q], logThreshold: 2}]", v1.root, v2.root, key.public))
	r.ok(releaseApp("--sign-key", key.private, "--rekor-url", v1.url, "--rekor-url", v1.url+"/")...)
	r.fails(1, "(log-threshold)", "verify", outBundle, "--trust", "trust.yaml")

	second := newFaultyProxy(t, v2.url, onUploads(-1, answer(http.StatusForbidden)))
	command := releaseApp("--sign-key", key.private, "--rekor-url", v1.url, "--rekor-url", second.url, "--rekor-url", "embedded")
	r.fails(2, "logging in "+second.url, command...)
	second.set(nil)
	r.ok(command...)
	r.accepts("--trust", "trust.yaml")
	for _, log := range []realLog{v1, v2, {tiles: r.path("home/log")}} {
		log.holds(t, 1, key)
	}
	if got := len(member(parseJSON(r.read(outBundle)), "sigstoreBundles").([]any)); got != 3 || len(r.signatures()) != 1 {
		t.Errorf("%d Sigstore bundles and %d signatures, want 3 and 1", got, len(r.signatures()))
	}
}

// testOtherRoot names a trusted root that lacks the log.
func testOtherRoot(t *testing.T, log realLog) {
	r, key := newRunner(t), newKeyPair(t)
	r.ok("trust", "export", "own")
	log.root = r.path("own/trusted_root.json")
	r.fails(1, "(unknown-log): nothing was logged", releaseApp(log.flags(key)...)...)
	r.fails(1, "(unknown-log): nothing was logged, because --import would fail",
		releaseApp("--sign-key", key.private, "--rekor-url", log.url, "--rekor-read-url", log.tiles, "--import", "--key", key.public)...)
	log.holds(t, 0, key)
	r.lacks("out")
	if log.tiles != "" { // a log that cannot be read gives itself away only by its reply
		r.fails(1, "the trusted root does not list", releaseApp("--sign-key", key.private, "--rekor-url", log.url, "--trusted-root", log.root)...)
		r.lacks(outBundle)
	}
}

// rewrite has edit change the entry in a log's reply, and its inclusion proof.
func rewrite(edit func(entry, proof map[string]any)) mishap {
	return onUploads(-1, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		honest := httptest.NewRecorder()
		r.Header.Del("Accept-Encoding")
		server.ServeHTTP(honest, r)
		reply := parseJSON(honest.Body.Bytes()).(map[string]any)
		entry, proof := any(reply), reply["inclusionProof"]
		if proof == nil {
			for _, entry = range reply {
				proof = member(entry, "verification", "inclusionProof")
			}
		}
		edit(entry.(map[string]any), proof.(map[string]any))
		w.WriteHeader(honest.Code)
		_ = json.NewEncoder(w).Encode(reply)
	})
}

func editCheckpoint(edit func(string) string) mishap {
	return rewrite(func(_, proof map[string]any) {
		if text, isV1 := proof["checkpoint"].(string); isV1 {
			proof["checkpoint"] = edit(text)
		} else {
			proof["checkpoint"] = map[string]string{"envelope": edit(member(proof, "checkpoint", "envelope").(string))}
		}
	})
}

// replayOf answers every upload with the log's real reply to another command.
func replayOf(t *testing.T, log realLog, key keyPair, more ...string) mishap {
	var reply []byte
	recorder := newFaultyProxy(t, log.url, rewrite(func(entry, _ map[string]any) { reply = must(json.Marshal(entry)) }))
	newRunner(t).ok(releaseApp(log.at(recorder.url).flags(key, more...)...)...)
	return onUploads(-1, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { _, _ = w.Write(reply) })
}

func testLies(t *testing.T, log realLog) {
	type lie struct {
		reason string
		tell   mishap
	}
	together(t, map[string]lie{
		"other payload": {"entry-payload", replayOf(t, log, newKeyPair(t), "--artifact-version", "2")},
		"other signer":  {"entry-signature", replayOf(t, log, newKeyPair(t))},
		"altered proof": {"bad-proof", rewrite(func(_, proof map[string]any) {
			proof["hashes"].([]any)[0] = proof["rootHash"]
		})},
		"no proof": {"missing-proof", rewrite(func(entry, _ map[string]any) {
			delete(entry, "inclusionProof")
			delete(entry, "verification")
		})},
		"unsigned checkpoint": {"unsigned-checkpoint", editCheckpoint(func(text string) string {
			return text[:strings.Index(text, "\n\n")+2]
		})},
		"bad checkpoint signature": {"bad-checkpoint", editCheckpoint(func(text string) string {
			cut := strings.LastIndex(text, " ") + 1
			signature := unbase64(strings.TrimSpace(text[cut:]))
			signature[len(signature)-1] ^= 1
			return text[:cut] + base64.StdEncoding.EncodeToString(signature) + "\n"
		})},
	}, func(t *testing.T, lie lie) {
		r, key, proxy := newRunner(t), newKeyPair(t), newFaultyProxy(t, log.url, lie.tell)
		command := releaseApp(log.at(proxy.url).flags(key, "--provenance-store-uri", "oci-layout://layout:v1")...)
		r.fails(1, "("+lie.reason+")", command...)
		r.lacks(outBundle)
		r.lacks("layout/index.json")
		proxy.set(nil)
		r.ok(command...)
		r.accepts(log.trust(key)...)
		log.holds(t, 1, key)
	})
}

// Without a trusted root, all but the checkpoint's signature is still checked.
func TestRepliesAreCheckedWithoutATrustedRoot(t *testing.T) {
	t.Parallel()
	log := logV2(testserver.RekorV2(t))
	for reason, tell := range map[string]mishap{
		"entry-signature": replayOf(t, log, newKeyPair(t)),
		"bad-proof":       rewrite(func(entry, _ map[string]any) { entry["logIndex"] = "99" }),
		"unknown-log":     rewrite(func(entry, _ map[string]any) { delete(entry, "logId") }),
	} {
		r := newRunner(t)
		r.fails(1, "("+reason+")", releaseApp("--sign-key", newKeyPair(t).private, "--rekor-url", newFaultyProxy(t, log.url, tell).url)...)
		r.lacks(outBundle)
	}
}

func TestEntryRebuiltFromTilesGetsItsLogIDLater(t *testing.T) {
	t.Parallel()
	server, key, r := testserver.RekorV2(t), newKeyPair(t), newRunner(t)
	log, command := logV2(server), releaseApp("--sign-key", key.private, "--rekor-url", server.URL)
	newRunner(t).ok(command...)
	r.fails(3, "--rekor-read-url", command...)
	r.run(0, "run again with --trusted-root", "rvctl", append(command, "--rekor-read-url", server.ReadURL)...)
	r.accepts(log.trust(key)...)

	server.Stop()
	r.ok(append(command, "--rekor-api-version", "2", "--trusted-root", log.root)...)
	r.ok(append(command, "--rekor-api-version", "2")...)
	bundles := member(parseJSON(r.read(outBundle)), "sigstoreBundles").([]any)
	if id := unbase64(member(bundles[0], "verificationMaterial", "tlogEntries", 0, "logId", "keyId")); len(bundles) != 1 || len(id) != 32 {
		t.Errorf("%d Sigstore bundles with the log ID %x, want one with all 32 bytes", len(bundles), id)
	}
}

// Rekor v2's 409 gives only an index, which may be the same in two logs.
func TestOneLogsEntryDoesNotPassForAnothers(t *testing.T) {
	t.Parallel()
	first, second, key, r := testserver.RekorV2(t), testserver.RekorV2(t), newKeyPair(t), newRunner(t)
	proxy := newFaultyProxy(t, second.URL, onUploads(1, afterCommit(hangUp)))
	command := releaseApp("--sign-key", key.private, "--rekor-url", first.URL, "--rekor-url", proxy.url)
	r.fails(3, "at index 0, but its proof cannot be read", command...)
	r.ok(append(command, "--rekor-read-url", first.Dir, "--rekor-read-url", second.Dir)...)
	r.accepts(logV2(first).trust(key)...)
	r.accepts(logV2(second).trust(key)...)
}
