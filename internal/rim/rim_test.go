package rim

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const boardID = "NV_GPU_VBIOS_1010_0200_882_040302010A"

func rootsOf(s *et.RIMSigner) []*x509.Certificate { return []*x509.Certificate{s.Root.Cert} }

// The counts are those of grep, and the dates those of openssl x509.
func TestRealRIMs(t *testing.T) {
	for name, want := range map[string]struct {
		id      string
		active  int
		expires string
	}{
		"h100-545-driver.rim.xml":   {"NV_GPU_DRIVER_GH100_545.00", 21, "2025-06-26T06:10:12Z"},
		"h100-545-vbios.rim.xml":    {"NV_GPU_VBIOS_GH100_96005E0001", 12, "2025-06-22T09:38:54Z"},
		"vbios-96005E0001.rim.xml":  {"NV_GPU_VBIOS_GH100_96005E0001", 12, "2025-06-22T09:30:33Z"},
		"driver-550.144.03.rim.xml": {"NV_GPU_DRIVER_GH100_550.144.03", 21, "2026-12-30T16:56:50Z"},
		"switch-bios.rim.xml":       {"NV_SWITCH_BIOS_5612_0002_890_9610550001", 31, "2027-11-02T23:59:59Z"}, // its issuer's end
	} {
		data := et.NVIDIASample(t, name)
		r, err := Verify(data, "", nil)
		if err != nil {
			t.Fatal(name, err)
		}
		digest := testkit.Must(base64.StdEncoding.DecodeString(string(regexp.MustCompile(`DigestValue>(.*?)<`).FindSubmatch(data)[1])))
		if r.ID != want.id || len(r.Hashes) != want.active || r.NotAfter.Format(time.RFC3339) != want.expires || r.Digest != hex.EncodeToString(digest) {
			t.Errorf("%s: got %+v", name, r)
		}
		_, err = Verify(bytes.Replace(data, []byte(`active="True"`), []byte(`active="False"`), 1), "", nil)
		et.WantRefusal(t, err, "bad-signature")
	}
	_, err := Verify(et.NVIDIASample(t, "debug-ca.rim.xml"), "", nil)
	et.WantRefusal(t, err, "untrusted-root")
}

func TestXMLSecAgreesWithTheGenerator(t *testing.T) {
	s, dir := et.NewRIMSigner(t), t.TempDir()
	root, file := filepath.Join(dir, "root.pem"), filepath.Join(dir, "rim.xml")
	testkit.Check(t, os.WriteFile(root, et.PEM(s.Root.Cert), 0o600))
	testkit.Check(t, os.WriteFile(file, s.RIM("GH100", et.DriverVersion, et.DriverHashes()), 0o600))
	if out, err := exec.CommandContext(t.Context(), testkit.Tool(t, "xmlsec1"), "--verify", "--trusted-pem", root, file).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}

func TestSpellingsOfOneRIM(t *testing.T) {
	s := et.NewRIMSigner(t)
	plain := string(s.RIM("GH100", et.DriverVersion, et.DriverHashes()))
	for name, text := range map[string]string{
		"plain":       plain,
		"declaration": "\ufeff<?xml version=\"1.0\" encoding=\"utf-8\"?>\n" + plain,
		"CRLF":        strings.ReplaceAll(plain, "\n", "\r\n"),
		"quotes":      strings.ReplaceAll(plain, `"`, `'`),
		"reply":       string(et.RIMReply("NV_GPU_DRIVER_GH100_1.2.3", []byte(plain))),
	} {
		r, err := Verify([]byte(text), "", rootsOf(s))
		if err != nil || r.ID != "NV_GPU_DRIVER_GH100_1.2.3" || !reflect.DeepEqual(et.Hashes(r.Hashes), et.DriverHashes()) || !r.NotAfter.Equal(et.NotAfter) {
			t.Errorf("%s: got %+v, %v", name, r, err)
		}
	}
}

func TestChangedRIMs(t *testing.T) {
	s, other := et.NewRIMSigner(t), et.NewRIMSigner(t)
	good := string(s.RIM("GH100", et.VBIOSVersion, et.VBIOSHashes()))
	evil := string(other.RIM("GH100", et.VBIOSVersion, et.Hashes{0: {et.Hash(0x66)}}))
	element := func(text, name string) string {
		return regexp.MustCompile(`(?s)<ds:` + name + `[ >].*</ds:` + name + `>`).FindString(text)
	}
	replace := func(from, to string) string { return strings.Replace(good, from, to, 1) }
	signature := element(good, "Signature")
	for name, c := range map[string]struct{ text, reason string }{
		"a hash":              {replace("b0b0", "b0b1"), "bad-signature"},
		"white space":         {replace("  <Payload>", "<Payload>"), "bad-signature"},
		"another's digest":    {strings.Replace(evil, element(evil, "KeyInfo"), element(good, "KeyInfo"), 1), "bad-signature"},
		"a moved signature":   {strings.Replace(evil, element(evil, "Signature"), signature, 1), "bad-signature"},
		"another authority":   {evil, "untrusted-root"},
		"no signature":        {replace(signature, ""), "rim-structure"},
		"two signatures":      {replace(signature, signature+signature), "rim-structure"},
		"a signature inside":  {strings.Replace(replace(signature, ""), "</Payload>", signature+"</Payload>", 1), "rim-structure"},
		"wrapped":             {"<Wrapper>" + good + "</Wrapper>", "rim-structure"},
		"wrapped in a RIM":    {strings.Replace(evil, element(evil, "Signature"), replace(signature, "")+signature, 1), "rim-structure"},
		"values in an Object": {replace("</ds:Signature>", `<ds:Object><Payload/></ds:Object></ds:Signature>`), "rim-structure"},
		"a second root":       {good + "<Payload/>", "rim-structure"},
		"a comment":           {replace("<Payload>", "<Payload><!-- -->"), "rim-structure"},
		"a DTD":               {`<!DOCTYPE a [<!ENTITY b "c">]>` + good, "rim-structure"},
		"an instruction":      {`<?xml-stylesheet href="a"?>` + good, "rim-structure"},
		"a second attribute":  {replace(`index="0"`, `index="9" index="0"`), "rim-structure"},
		"xml:":                {replace("<ds:KeyInfo", `<ds:KeyInfo xml:lang="en"`), "rim-structure"},
		"no certificate":      {replace(element(good, "X509Data"), ""), "rim-structure"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := Verify([]byte(c.text), "", rootsOf(s))
			et.WantRefusal(t, err, c.reason)
		})
	}
	_, err := Verify([]byte(good), "", nil)
	et.WantRefusal(t, err, "untrusted-root")
}

func TestValuesAreOnlyThoseThatWereHashed(t *testing.T) {
	s := et.NewRIMSigner(t)
	smuggled := `<Payload><Resource active="True" alternatives="1" index="9" type="Measurement" h:Hash0="` + et.Hash(9) + `"/></Payload>`
	r, err := Verify(bytes.Replace(s.RIM("GH100", et.VBIOSVersion, et.VBIOSHashes()), []byte("</ds:KeyInfo>"), []byte(smuggled+"</ds:KeyInfo>"), 1), "", rootsOf(s))
	if err != nil || !reflect.DeepEqual(et.Hashes(r.Hashes), et.VBIOSHashes()) {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestSignedAndStillUnfit(t *testing.T) {
	s := et.NewRIMSigner(t)
	verify := func(from, to string) error {
		s.Edit = func(xml string) string { return strings.ReplaceAll(xml, from, to) }
		_, err := Verify(s.RIM("GH100", et.VBIOSVersion, et.VBIOSHashes()), "", rootsOf(s))
		return err
	}
	et.WantRefusal(t, verify(`URI=""`, `URI="#part"`), "rim-structure")
	et.WantRefusal(t, verify("ecdsa-sha384", "ecdsa-sha256"), "rim-structure")
	et.WantBadInput(t, verify(`"True"`, `"False"`), "no active measurement")
	et.WantBadInput(t, verify(`"True"`, `"yes"`), "is no measurement")
	et.WantBadInput(t, verify(`index="1"`, `index="0"`), "is repeated")
	et.WantBadInput(t, verify(`alternatives="1"`, `alternatives="2"`), "for each alternative")
	et.WantBadInput(t, verify(et.Hash(0xb0), "b0"), "for each alternative")
	et.WantBadInput(t, verify("GH100", "CX8"), `the product "CX8"`)
}

func TestUnreadableFiles(t *testing.T) {
	for text, want := range map[string]string{
		"":                                   "empty",
		"<a>":                                "cut short",
		"-----BEGIN CERTIFICATE-----":        "is not a RIM",
		`{"id": "a"}`:                        `no member "rim"`,
		`{"rim": "PGEvPg==", "sha256": "0"}`: "download it again",
		strings.Repeat(" ", MaxSize+1):       "limit of 1 MiB",
		strings.Repeat("<a>", 300_000):       "16 levels",
		"<a>" + strings.Repeat("<b/>", 2000): "1024 elements",
		"<a" + strings.Repeat(` b=""`, 65) + "/>": "64 attributes",
	} {
		_, err := Verify([]byte(text), "", nil)
		et.WantBadInput(t, err, want)
	}
}

func TestAnIDMayOnlyAddWhatIsNotSigned(t *testing.T) {
	s := et.NewRIMSigner(t)
	for _, c := range []struct {
		product, version, id string
		fits                 bool
	}{
		{"GH100", et.VBIOSVersion, boardID, true},
		{"GH100", "04.03.02.01.0a", boardID, true},
		{"GH100", "04.03.02.01.0B", boardID, false},
		{"GH100", et.VBIOSVersion, "NV_GPU_VBIOS_GB100_040302010A", false},
		{"LS10", et.VBIOSVersion, boardID, false},
		{"GH100", "1.2.3", "NV_GPU_DRIVER_GH100_1.2.4", false},
		{"GH100", "1.2.3", "NV_GPU_CC_DRIVER_GB100_1.2.3", false},
		{"GB100", "1.2.3", "NV_GPU_CC_DRIVER_GB110_1.2.3", true},
		{"GB100", "1.2.3", "NV_GPU_CC_DRIVER_GB110_1.243", false},
		{"GB100", "1.2.3", "NV_GPU_DRIVER_GH100_1.2.3", false},
	} {
		r, err := Verify(et.RIMReply(c.id, s.RIM(c.product, c.version, et.VBIOSHashes())), "", rootsOf(s))
		if !c.fits {
			et.WantRefusal(t, err, "wrong-rim")
		} else if err != nil || r.ID != c.id {
			t.Errorf("%v: got %+v, %v", c, r, err)
		}
	}
	_, err := Verify(et.RIMReply(boardID, s.RIM("GH100", et.VBIOSVersion, et.VBIOSHashes())), "NV_GPU_VBIOS_1_2_3_040302010A", rootsOf(s))
	et.WantRefusal(t, err, "wrong-rim")
}

// Stores hold these values, so their form is fixed. The seal is that of
//
//	printf '%s\n' ID 'index_7 aa' 'index_7 bb' 'valid_20200101T000000Z_20700101T000000Z dd' | sha384sum
func TestValuesOfARIM(t *testing.T) {
	const seal = "09924f0c37e9cb49ca0a5457f0ee83329953cbe90b8799c97d02e12e22dd84dfb85fe177c140e7de7d2cf9913b52e79d"
	r := &RIM{ID: "NV_GPU_DRIVER_GH100_1.2.3", Digest: "dd", NotBefore: et.NotBefore, NotAfter: et.NotAfter, Hashes: map[int][]string{7: {"bb", "aa"}}}
	prefix, valid := "nvidia_rim.NV_GPU_DRIVER_GH100_1.2.3."+seal[:12]+".", "valid_20200101T000000Z_20700101T000000Z"
	want := []Value{
		{"nvidia_driver_rim", "nvidia_driver_rim", seal}, {prefix + valid, valid, "dd"},
		{prefix + "index_7", "index_7", "bb"}, {prefix + "index_7", "index_7_alternative_1", "aa"},
	}
	if got := r.Values(); !slices.Equal(got, want) {
		t.Fatalf("got %v", got)
	}
	parts := want[1:]
	if again, whole := FromValues(seal, parts); !whole || !reflect.DeepEqual(again, r) {
		t.Errorf("got %+v, %v", again, whole)
	}
	for i := range parts {
		if _, whole := FromValues(seal, slices.Delete(slices.Clone(parts), i, i+1)); whole {
			t.Errorf("it is whole without %s", parts[i].Label)
		}
	}
	if _, whole := FromValues(seal, append(parts, Value{Name: prefix + "index_7", Digest: "cc"})); whole {
		t.Error("it is whole with another alternative")
	}
}

func FuzzVerify(f *testing.F) {
	read := func(name string) []byte { return testkit.Must(os.ReadFile(et.NVIDIAFixture(name))) }
	roots := testkit.Must(pki.ParseCertificates(read("roots.pem")))
	f.Add(read("driver.xml"))
	f.Add(et.RIMReply("", read("driver.xml")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := Verify(data, "", roots); err == nil && !reflect.DeepEqual(et.Hashes(r.Hashes), et.DriverHashes()) {
			t.Errorf("accepted the values %v, which nobody signed", r.Hashes)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(testkit.Must(os.ReadFile(et.NVIDIAFixture("driver.xml"))), "")
	f.Fuzz(func(t *testing.T, signed []byte, id string) {
		r, err := parse(signed, id)
		if err != nil {
			return
		}
		values := r.Values()
		if again, whole := FromValues(values[0].Digest, values[1:]); !whole || again.ID != r.ID || !reflect.DeepEqual(again.Hashes, r.Hashes) {
			t.Errorf("%+v comes back as %+v", r, again)
		}
	})
}

func FuzzFromValues(f *testing.F) {
	f.Add("nvidia_rim.ID.0123456789ab.index_7", "nvidia_rim.ID.0123456789ab.valid_20200101T000000Z_20700101T000000Z")
	f.Fuzz(func(t *testing.T, first, second string) {
		if _, whole := FromValues(et.Hash(1), []Value{{Name: first}, {Name: second}}); whole {
			t.Error("a made-up seal holds")
		}
	})
}
