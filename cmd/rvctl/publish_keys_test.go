package main_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/secure-systems-lab/go-securesystemslib/encrypted"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func newEd25519() crypto.Signer {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

func onCurve(curve elliptic.Curve) *ecdsa.PrivateKey {
	return must(ecdsa.GenerateKey(curve, rand.Reader))
}

// everyKey returns a key of each type and encoding.
func everyKey(t *testing.T) map[string]keyPair {
	inPKCS8 := func(key crypto.Signer) keyPair { return saveKey(t, key, pkcs8(key)) }
	inSEC1 := func(key *ecdsa.PrivateKey) keyPair {
		return saveKey(t, key, pemText("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(key))))
	}
	rsaKey := must(rsa.GenerateKey(rand.Reader, 2048))
	return map[string]keyPair{
		"P-256 SEC1":   inSEC1(p256()),
		"P-384 SEC1":   inSEC1(onCurve(elliptic.P384())),
		"P-384 PKCS#8": inPKCS8(onCurve(elliptic.P384())),
		"P-521 PKCS#8": inPKCS8(onCurve(elliptic.P521())),
		"RSA PKCS#1":   saveKey(t, rsaKey, pemText("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(rsaKey))),
		"RSA PKCS#8":   inPKCS8(must(rsa.GenerateKey(rand.Reader, 2048))),
		"Ed25519":      inPKCS8(newEd25519()),
	}
}

func testKeyTypes(t *testing.T, log realLog) {
	together(t, everyKey(t), func(t *testing.T, key keyPair) {
		r, command := newRunner(t), releaseApp(log.flags(key)...)
		if ec, ok := key.key.(*ecdsa.PrivateKey); ok && ec.Curve != elliptic.P256() && log.tiles == "" {
			r.fails(2, "that rvctl signs with on P-384 and P-521", command...)
			r.lacks("out")
			log.holds(t, 0, key)
			return
		}
		r.ok(command...)
		r.accepts(log.trust(key)...)
		newRunner(t).ok(command...)
		log.holds(t, 1, key)
	})
}

func TestEveryKeyInTheEmbeddedLog(t *testing.T) {
	t.Parallel()
	together(t, everyKey(t), func(t *testing.T, key keyPair) {
		r := newRunner(t)
		r.ok(releaseApp("--sign-key", key.private)...)
		r.accepts("--key", key.public)
		r.lacks("home/signer.key")
		r.lacks("home/trust.yaml")
	})
}

func testEd25519InTwoForms(t *testing.T, v1 realLog) {
	r, private := newRunner(t), newEd25519()
	key := saveKey(t, private, pkcs8(private))
	r.fails(2, "cannot go to both", releaseApp("--sign-key", key.private, "--rekor-url", v1.url, "--rekor-url", "embedded")...)
	v1.holds(t, 0, key)

	// The plain signature that the first run leaves is of no use to the second.
	r.ok(releaseApp(v1.flags(key)...)...)
	r.ok(releaseApp("--sign-key", key.private)...)
	r.accepts(v1.trust(key)...)
	r.accepts("--key", key.public)
}

func TestEncryptedKeysAndKeysInTheEnvironment(t *testing.T) {
	t.Parallel()
	private := p256()
	sealed := must(encrypted.Encrypt(must(x509.MarshalPKCS8PrivateKey(private)), []byte("pass word")))
	together(t, map[string]string{"COSIGN": "COSIGN_PASSWORD", "SIGSTORE": "RVCTL_KEY_PASSWORD"}, func(t *testing.T, variable string) {
		text := pemText("ENCRYPTED "+t.Name()[strings.LastIndex(t.Name(), "/")+1:]+" PRIVATE KEY", sealed)
		r, key := newRunner(t), saveKey(t, private, text)
		command := releaseApp("--sign-key", key.private)
		r.with(variable+"=other").fails(2, "is the password right?", command...)
		r.fails(2, "no terminal to ask for its password", command...)
		r.fails(2, "env://KEY: the environment variable is not set", releaseApp("--sign-key", "env://KEY")...)
		r.fails(2, "where others can see it", releaseApp("--sign-key="+text)...)

		// An open pipe that nobody writes to, as some CI systems give.
		silent := r.command("rvctl", command...)
		defer must(silent.StdinPipe()).Close()
		if output, _ := silent.CombinedOutput(); !strings.Contains(string(output), "no terminal") {
			t.Errorf("with a pipe: %s", output)
		}
		r.lacks("out")

		r.write("password", "pass word\r\n")
		r.with(variable + "=pass word").ok(command...)
		r.with(variable + "=other").ok(append(command, "--password-file", "password")...)
		r.with(variable+"=pass word", "KEY="+text).ok(releaseApp("--sign-key", "env://KEY")...)
		r.with("KEY=" + pkcs8(private)).ok(releaseApp("--sign-key", "env://KEY")...)
		r.accepts("--key", key.public)
		realLog{tiles: r.path("home/log")}.holds(t, 1, key)
	})
}

func TestKMSPlugin(t *testing.T) {
	t.Parallel()
	plugins := t.TempDir()
	if output, err := exec.Command("go", "build", "-o", plugins, "./testdata/sigstore-kms-pem").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	withPlugin := func(t *testing.T) *runner { return newRunner(t).with("PATH=" + plugins + ":" + os.Getenv("PATH")) }
	log := logV2(testserver.RekorV2(t))

	together(t, everyKey(t), func(t *testing.T, key keyPair) {
		r, proxy := withPlugin(t), newFaultyProxy(t, log.url, onUploads(-1, afterCommit(answer(http.StatusOK))))
		command := releaseApp(log.at(proxy.url).flags(key, "--sign-key", "pem://"+key.private)...)
		if _, ok := key.key.(ed25519.PrivateKey); ok {
			r.fails(2, "a KMS plugin cannot be asked for", command...)
			log.holds(t, 0, key)
			return
		}
		r.fails(3, "no second log entry", command...)
		proxy.set(nil)
		r.ok(command...)
		first := r.signatures()
		r.ok(command...)
		r.accepts(log.trust(key)...)
		log.holds(t, 1, key)
		if len(first) != 1 || !slices.Equal(r.signatures(), first) {
			t.Errorf("the signatures were %q, and are %q", first, r.signatures())
		}
	})

	absent := releaseApp("--sign-key", "pem://absent")
	newRunner(t).fails(2, "the plugin sigstore-kms-pem is not in $PATH", absent...)
	withPlugin(t).fails(3, "no such file", absent...)
	withPlugin(t).ok(append(absent, "--dry-run")...) // the KMS is not asked
}
