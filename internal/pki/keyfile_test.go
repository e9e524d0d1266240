package pki

import (
	"crypto"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func openssl(t *testing.T, stdin, args string) string {
	t.Helper()
	cmd := exec.Command(testkit.Tool(t, "openssl"), strings.Fields(args)...)
	cmd.Stdin = strings.NewReader(stdin)
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("openssl %s: %v", args, err)
	}
	return string(output)
}

func TestReadsWhatOpenSSLWrites(t *testing.T) {
	for _, generate := range []string{
		"ecparam -genkey -name prime256v1",
		"ecparam -genkey -name secp384r1 -noout",
		"genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256",
		"genpkey -algorithm ed25519",
		"genrsa 2048",
		"genrsa -traditional 2048",
	} {
		private := openssl(t, "", generate)
		want := openssl(t, private, "pkey -pubout")
		pasted := "\ufeffrelease key\r\n  " + strings.ReplaceAll(private, "\n", " \r\n  ")
		for _, text := range []string{private, pasted} {
			key, err := parsePrivate([]byte(text), nil)
			if err != nil {
				t.Fatalf("%s: %v", generate, err)
			}
			got, _ := PublicPEM(key.Public())
			if public, err := ParsePublic([]byte(want)); string(got) != want || !SameKey(key.Public(), public) {
				t.Errorf("%s: the public key is %s, want %s (%v)", generate, got, want, err)
			}
		}
	}
}

func TestSaysWhatIsWrongWithAKey(t *testing.T) {
	private := openssl(t, "", "ecparam -genkey -name prime256v1 -noout")
	for text, want := range map[string]string{
		"":                                       "no whole block",
		private[:100]:                            "no whole block",
		private + private:                        "holds 2 PEM blocks",
		openssl(t, private, "pkey -pubout"):      "where a private key is needed",
		openssl(t, private, "pkey -outform DER"): "is not a key in PEM",
		openssl(t, private, "pkey -aes256 -passout pass:x"):  "encrypted in OpenSSL's format",
		openssl(t, private, "ec -aes256 -passout pass:xxxx"): "encrypted in OpenSSL's format",
		openssl(t, "", "genpkey -algorithm x25519"):          "cannot sign",
		openssl(t, "", "ecparam -genkey -name secp256k1"):    "use ECDSA on P-256",
	} {
		if _, err := parsePrivate([]byte(text), nil); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := ParsePublic([]byte(private)); !strings.Contains(fmt.Sprint(err), "where the public one is needed") {
		t.Errorf("a private key as a public one: %v", err)
	}
}

func TestEnsureGivesRacersOneKey(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	keys, created := make([]crypto.Signer, 16), make(chan bool, 16)
	var group sync.WaitGroup
	for i := range keys {
		group.Go(func() {
			key, isNew, err := EnsureKey(path, NewP256)
			if keys[i] = key; err != nil {
				t.Error(err)
			} else if isNew {
				created <- true
			}
		})
	}
	group.Wait()
	for _, key := range keys {
		if !SameKey(key.Public(), keys[0].Public()) {
			t.Error("two callers got different keys")
		}
	}
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 || len(created) != 1 {
		t.Errorf("created %d times: %v, %v", len(created), info, err)
	}
}

func FuzzParse(f *testing.F) {
	path := filepath.Join(f.TempDir(), "key")
	key, _, err := EnsureKey(path, NewP256)
	if err != nil {
		f.Fatal(err)
	}
	private, _ := os.ReadFile(path)
	public, _ := PublicPEM(key.Public())
	f.Add(private)
	f.Add(public)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, privateErr := parsePrivate(data, nil)
		if _, publicErr := ParsePublic(data); privateErr == nil && publicErr == nil {
			t.Error("it is both a private key and a public one")
		}
	})
}
