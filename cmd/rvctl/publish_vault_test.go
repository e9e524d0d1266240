package main_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// No test may give the plugin a key of AWS, Google Cloud or Azure: their libraries contact those clouds.

// withOnly returns a runner that finds programs in these folders alone, and so no plugin of the developer's.
func withOnly(t *testing.T, folders ...string) *runner {
	path := ""
	for _, folder := range folders {
		path += folder + ":"
	}
	return newRunner(t).with("PATH=" + path + filepath.Dir(must(exec.LookPath("rvctl"))))
}

func TestKeysInVault(t *testing.T) {
	t.Parallel()
	testserver.FindVault(t)
	// This runs outside the namespace first, where modules can be downloaded.
	plugins := t.TempDir()
	build := exec.Command("go", "-C", "../sigstore-kms-rvctl", "build", "-buildvcs=false", "-ldflags=-s", "-o", plugins)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	if !testserver.Isolate(t) {
		return
	}
	vault, v1, v2 := testserver.Vault(t), logV1(testserver.RekorV1(t)), logV2(testserver.RekorV2(t))
	login := []string{"VAULT_ADDR=" + vault.URL, "VAULT_TOKEN=" + vault.Token}

	for keyType, log := range map[string]realLog{"ecdsa-p256": v2, "ecdsa-p384": v2, "ecdsa-p521": v2, "rsa-2048": v2, "ed25519": v1} {
		t.Run(keyType, func(t *testing.T) {
			r, public := withOnly(t, plugins).with(login...), vault.NewKey(t, keyType, keyType)
			if keyType == "ed25519" {
				public = pemText("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(ed25519.PublicKey(must(base64.StdEncoding.DecodeString(public))))))
			}
			r.write("key.pub", public)
			key := keyPair{private: "hashivault://" + keyType, public: r.path("key.pub")}
			sign := []string{"--sign-key", key.private, "--rekor-url", log.url, "--trusted-root", log.root, "--push", "oci-layout://repo"}
			r.ok(releaseApp(sign...)...)
			r.ok(append([]string{"index"}, sign...)...)
			r.accepts(log.trust(key)...)
			r.ok(append([]string{"sync", "oci-layout://repo"}, log.trust(key)...)...)
		})
	}

	const key = "hashivault://ecdsa-p256"
	sign := func(key string) []string { return releaseApp("--sign-key", key) }
	withOnly(t, plugins).with(login...).ok(sign("openbao://ecdsa-p256")...)

	// Under the scheme's own name it is a standard plugin, and that name comes first.
	linked, other := t.TempDir(), newRunner(t)
	must(0, os.Symlink(filepath.Join(plugins, "sigstore-kms-rvctl"), filepath.Join(linked, "sigstore-kms-hashivault")))
	withOnly(t, linked).with(login...).ok(sign(key)...)
	other.write("sigstore-kms-hashivault", "#!/bin/sh\necho '{\"errorMessage\":\"the other plugin\"}'\n")
	must(0, os.Chmod(other.path("sigstore-kms-hashivault"), 0o700))
	withOnly(t, plugins, other.dir).with(login...).fails(3, "the other plugin", sign(key)...)

	r := withOnly(t, plugins)
	r.run(2, "Put it in $PATH", filepath.Join(plugins, "sigstore-kms-rvctl"), "--help")
	r.fails(2, "VAULT_ADDR or BAO_ADDR is not set", sign(key)...)
	r.with(login[0]).fails(2, "token", sign(key)...)
	r = r.with(login...)
	r.with("VAULT_TOKEN=wrong").fails(2, "permission denied", sign(key)...)
	r.fails(2, "transit/keys/absent", sign("hashivault://absent")...)
	r.fails(2, "hashivault://<key>", sign("hashivault://transit/keys/a")...)
	vault.Stop()
	r.fails(3, "connection refused", sign(key)...)
	r.lacks(outBundle)
}

func TestKeysThatNothingServes(t *testing.T) {
	t.Parallel()
	r := withOnly(t)
	r.fails(2, "go -C cmd/sigstore-kms-rvctl install", releaseApp("--sign-key", "hashivault://release")...)
	r.fails(2, "or use one of awskms://", releaseApp("--sign-key", "vault://release")...)
	for _, key := range []string{"pkcs11:token=a;object=b?pin-value=1234", "pkcs11:object=b?pin-value=1234&pin-source=file:///pin"} {
		r.fails(2, "a pkcs11: key is not supported", releaseApp("--sign-key", key)...)
	}
}
