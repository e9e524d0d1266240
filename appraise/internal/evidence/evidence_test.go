package evidence_test

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestUnwrap(t *testing.T) {
	const raw = "\x04\x00\x02\x00\xfb\xff\x00\x00"
	for data, want := range map[string]string{
		raw:                      raw,
		"0x04000200\r\nFBFF0000": raw,
		"BAACAPv/AAA=\n":         raw,
		"BAACAPv_AAA":            raw,
		"\ufeff {}":              " {}",
		"\xff\xfe{\x00}\x00":     "{}",
	} {
		got, isJSON, err := evidence.Unwrap([]byte(data))
		if err != nil || string(got) != want || isJSON != (want != raw) {
			t.Errorf("Unwrap(%q) = %q, %t, %v", data, got, isJSON, err)
		}
	}
	for want, data := range map[string]string{"is empty": " \n", "not a JSON object": "[1, 2]", "limit": strings.Repeat("0", input.MaxSize+1)} {
		_, _, err := evidence.Unwrap([]byte(data))
		et.WantBadInput(t, err, want)
	}
}

func TestParseCertificates(t *testing.T) {
	intel := et.NewIntel(t)
	certs := []*x509.Certificate{intel.CA.Cert, intel.Root.Cert}
	text := et.PEM(certs...)
	utf16 := []byte{0xff, 0xfe}
	for _, c := range text {
		utf16 = append(utf16, c, 0)
	}
	for _, data := range [][]byte{
		text, utf16, slices.Concat(certs[0].Raw, certs[1].Raw), slices.Concat([]byte("\ufeff"), text),
		slices.Concat([]byte("subject=CN = CA\n"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))),
	} {
		if got, err := pki.ParseCertificates(data); err != nil || !slices.EqualFunc(got, certs, (*x509.Certificate).Equal) {
			t.Errorf("%.30q: %d certificates, error %v", data, len(got), err)
		}
	}
	for want, data := range map[string][]byte{
		"empty":             nil,
		"not a certificate": certs[0].Raw[1:],
		"damaged":           bytes.Replace(text, []byte("MII"), []byte("M?I"), 1),
		`type "PUBLIC KEY"`: pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY"}),
		"the limit is 64":   bytes.Repeat(text, 33),
	} {
		_, err := pki.ParseCertificates(data)
		et.WantBadInput(t, err, want)
	}
}

func TestParseCRL(t *testing.T) {
	der := et.NewIntel(t).Root.CRL(et.NotAfter).Raw
	text := pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})
	for _, data := range [][]byte{der, text} {
		if crl, err := pki.ParseCRL(data); err != nil || !crl.NextUpdate.Equal(et.NotAfter) {
			t.Errorf("%.30q: %v", data, err)
		}
	}
	_, err := pki.ParseCRL(bytes.Repeat(text, 2))
	et.WantBadInput(t, err, "a file of its own")
}

func TestLeafCannotIssue(t *testing.T) {
	intel := et.NewIntel(t)
	template := &x509.Certificate{NotBefore: et.NotBefore, NotAfter: et.NotAfter}
	der, err := x509.CreateCertificate(rand.Reader, template, intel.PCK.Cert, intel.CA.Key.Public(), intel.PCK.Key)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	et.WantRefusal(t, evidence.VerifyChain(et.NotBefore, cert, intel.PCK.Cert, intel.CA.Cert, intel.Root.Cert), evidence.BadChain)
}

func TestList(t *testing.T) {
	var doc struct{ L evidence.List[int] }
	if err := input.JSON([]byte(`{"L": [1, 2]}`), &doc); err != nil || !slices.Equal(doc.L, []int{1, 2}) {
		t.Errorf("got %v, error %v", doc.L, err)
	}
	et.WantBadInput(t, input.JSON([]byte(`{"L": [1, "2"]}`), &doc), "should be a whole number")
}

func FuzzBytes(f *testing.F) {
	for _, seed := range []string{`[]`, `[ 0, 255 ]`, `[256]`, `[1.0]`, `[[1]]`, `"AAE="`, `null`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var got evidence.Bytes
		if input.JSON(data, &got) != nil || !bytes.Contains(data, []byte("[")) {
			return
		}
		var want []byte
		if err := json.Unmarshal(data, &want); err != nil || !bytes.Equal(got, want) {
			t.Errorf("read %v, but encoding/json reads %v (error: %v)", got, want, err)
		}
	})
}

func FuzzFiles(f *testing.F) {
	root := et.NewIntel(f).Root
	f.Add(et.PEM(root.Cert))
	f.Add(root.CRL(et.NotAfter).Raw)
	f.Add([]byte("0x0400"))
	f.Fuzz(func(t *testing.T, data []byte) {
		certs, certErr := pki.ParseCertificates(data)
		if _, err := pki.ParseCRL(data); (len(certs) == 0) == (certErr == nil) || err == nil && certErr == nil {
			t.Errorf("%d certificates (error: %v), list error %v", len(certs), certErr, err)
		}
		if text, isJSON, _ := evidence.Unwrap(data); isJSON && !bytes.Contains(text, []byte("{")) {
			t.Errorf("%q passes for JSON", text)
		}
	})
}
