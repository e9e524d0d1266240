package evidencetest

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// The versions that a [GPU] reports. A switch has the VBIOS's.
const (
	DriverVersion = "1.2.3"
	VBIOSVersion  = "04.03.02.01.0A"
)

// Hash returns 48 times one byte, in hex.
func Hash(b byte) string { return strings.Repeat(hex.EncodeToString([]byte{b}), 48) }

// Hashes holds the alternatives of each active index of a RIM.
type Hashes map[int][]string

// DriverHashes returns measurements of a driver that a new [GPU] matches.
func DriverHashes() Hashes { return Hashes{7: {Hash(0xee), Hash(0xd7)}, 35: {Hash(0x35)}} }

// VBIOSHashes returns measurements of a VBIOS that a new [GPU] matches.
func VBIOSHashes() Hashes { return Hashes{0: {Hash(0xb0)}, 1: {Hash(0xb1)}, 2: {Hash(0)}} }

// A GPU stands in for a GPU or a switch, and NVIDIA's device authority.
type GPU struct {
	Root, Chip, Leaf Authority
	// FirmwareID is what its reports name, if anything; at first, what its certificate does.
	FirmwareID []byte
	// Measured has the measurements by their indexes in a RIM.
	Measured map[int]string
	// Decoder is the state of NVDEC0.
	Decoder byte
	// Trailing follows the signature.
	Trailing []byte

	chip string
}

// NewGPU returns a Hopper GPU on the board 1010_0200_882.
func NewGPU(t testing.TB) *GPU {
	t.Helper()
	return (&GPU{Root: Authority{}.issue("Test device CA", newP384(), true)}).Another("GH100")
}

// Another returns a new device under the same root: a GH100, a GB100 or another Blackwell, or an LS_10.
func (g *GPU) Another(chip string) *GPU {
	id := bytes.Repeat([]byte{0xf1}, 48)
	extension := pkix.Extension{Id: asn1.ObjectIdentifier{2, 23, 133, 5, 4, 1}, Value: toDER(id)}
	if strings.HasPrefix(chip, "GB") {
		type fwid struct {
			Algorithm asn1.ObjectIdentifier
			Digest    []byte
		}
		sha384 := asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 2}
		extension.Id, extension.Value = append(extension.Id, 1), toDER(struct {
			Vendor string `asn1:"tag:0,utf8"`
			IDs    []fwid `asn1:"tag:6"`
		}{"Test", []fwid{{sha384, id}, {sha384, make([]byte, 48)}}})
	}
	d := &GPU{Root: g.Root, Chip: g.Root.issue(chip+" A01 test", newP384(), true), FirmwareID: id, Decoder: 0xaa, chip: chip}
	d.Leaf = d.Chip.issue("Test firmware", newP384(), false, extension)
	d.Measured = map[int]string{0: Hash(0xb0), 1: Hash(0xb1), 2: Hash(0), 3: Hash(0x33), 7: Hash(0xd7), 35: Hash(0x35)}
	return d
}

// Roots returns the value for evidence.Options.TestRoots.
func (g *GPU) Roots() []*x509.Certificate { return []*x509.Certificate{g.Root.Cert} }

func (g *GPU) report(nonce []byte) []byte {
	sized := func(b ...byte) []byte { return append(binary.LittleEndian.AppendUint16(nil, uint16(len(b))), b...) }
	var blocks, opaque []byte
	for _, index := range slices.Sorted(maps.Keys(g.Measured)) {
		blocks = slices.Concat(blocks, []byte{byte(index + 1), 1}, sized(append([]byte{1}, sized(fromHex(g.Measured[index])...)...)...))
	}
	items := map[byte]string{3: DriverVersion + "\x00", 6: "\x01\x02\x03\x04\x0a\x00\x00\x00", 11: string([]byte{g.Decoder}), 15: "882\x00", 17: "1010\x00", 18: "0200\x00"}
	switch g.chip {
	case "LS_10":
		items = map[byte]string{6: VBIOSVersion}
	case "GH100", "GB100":
	default:
		items[35] = g.chip + "\x00"
	}
	if g.FirmwareID != nil {
		items[20] = string(g.FirmwareID)
	}
	for _, item := range slices.Sorted(maps.Keys(items)) {
		opaque = slices.Concat(opaque, []byte{item, 0}, sized([]byte(items[item])...))
	}
	report := slices.Concat(
		[]byte{0x11, 0xe0, 1, 0xff}, widened(nonce, 32), []byte{0},
		[]byte{0x11, 0x60, 0, 0, byte(len(g.Measured)), byte(len(blocks)), byte(len(blocks) >> 8), 0}, blocks, make([]byte, 32), sized(opaque...))
	digest := sha512.Sum384(report)
	return slices.Concat(report, signECDSA(g.Leaf.Key, digest[:]), g.Trailing)
}

func (g *GPU) arch() string {
	return map[string]string{"GH": "Hopper", "GB": "Blackwell", "LS": "LS10"}[g.chip[:2]]
}

func (g *GPU) chain() []byte { return PEM(g.Leaf.Cert, g.Chip.Cert, g.Root.Cert) }

// Evidence returns Trustee's JSON, with the same report count times.
func (g *GPU) Evidence(nonce []byte, count int) []byte {
	device := object{"arch": g.arch(), "uuid": "unsigned", "certificate": g.chain(), "evidence": hex.EncodeToString(g.report(nonce))}
	return toJSON(object{"device_evidence_list": slices.Repeat([]object{device}, count)})
}

// ToolEvidence returns the JSON that NVIDIA's tools write.
func ToolEvidence(nonce []byte, devices ...*GPU) []byte {
	var list []object
	for _, g := range devices {
		list = append(list, object{"arch": strings.ToUpper(g.arch()), "nonce": hexField(nonce, 32), "certificate": g.chain(), "evidence": g.report(nonce)})
	}
	return toJSON(list)
}

// A RIMSigner stands in for NVIDIA's authority for RIMs.
type RIMSigner struct {
	Root, Leaf Authority
	// Edit, if set, changes the document and its SignedInfo before they are signed.
	Edit func(xml string) string
}

// NewRIMSigner returns a signer under a new root.
func NewRIMSigner(t testing.TB) *RIMSigner {
	t.Helper()
	root := Authority{}.issue("Test RIM CA", newP384(), true)
	return &RIMSigner{Root: root, Leaf: root.issue("Test RIM signer", newP384(), false)}
}

// RIM returns signed XML, in which index 3 is inactive. It writes the canonical form outright, and so needs no canonicaliser.
func (s *RIMSigner) RIM(product, version string, hashes Hashes) []byte {
	const (
		swid   = `xmlns="http://standards.iso.org/iso/19770/-2/2015/schema.xsd"`
		dsig   = `xmlns:ds="http://www.w3.org/2000/09/xmldsig#"`
		sha384 = `xmlns:h="http://www.w3.org/2001/04/xmlenc#sha384"`
		c14n   = "http://www.w3.org/2006/12/xml-c14n11"
		end    = "</SoftwareIdentity>"
	)
	edit := s.Edit
	if edit == nil {
		edit = func(xml string) string { return xml }
	}
	resource := func(index int, active string, alternatives ...string) string {
		text := fmt.Sprintf(`    <Resource active="%s" alternatives="%d" index="%d" size="48" type="Measurement"`, active, len(alternatives), index)
		for n, hash := range alternatives {
			text += fmt.Sprintf(` h:Hash%d="%s"`, n, hash)
		}
		return text + "></Resource>\n"
	}
	body := fmt.Sprintf("<SoftwareIdentity %s %s>\n  <Meta colloquialVersion=%q product=%q></Meta>\n  <Payload>\n", swid, sha384, version, product)
	for _, index := range slices.Sorted(maps.Keys(hashes)) {
		body += resource(index, "True", hashes[index]...)
	}
	body = edit(body + resource(3, "False", Hash(0)) + "  </Payload>\n")

	method := func(name, algorithm string) string {
		return fmt.Sprintf(`<ds:%s Algorithm="%s"></ds:%[1]s>`, name, algorithm)
	}
	b64, digest := base64.StdEncoding.EncodeToString, sha512.Sum384([]byte(body+end))
	info := edit(method("CanonicalizationMethod", c14n) + method("SignatureMethod", "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha384") +
		`<ds:Reference URI=""><ds:Transforms>` + method("Transform", "http://www.w3.org/2000/09/xmldsig#enveloped-signature") + method("Transform", c14n) +
		`</ds:Transforms>` + method("DigestMethod", "http://www.w3.org/2001/04/xmldsig-more#sha384") +
		`<ds:DigestValue>` + b64(digest[:]) + `</ds:DigestValue></ds:Reference></ds:SignedInfo>`)
	digest = sha512.Sum384(fmt.Appendf(nil, "<ds:SignedInfo %s %s %s>%s", swid, dsig, sha384, info))
	return fmt.Appendf(nil, "%s<ds:Signature %s><ds:SignedInfo>%s<ds:SignatureValue>%s</ds:SignatureValue><ds:KeyInfo><ds:X509Data>"+
		"<ds:X509Certificate>%s</ds:X509Certificate><ds:X509Certificate>%s</ds:X509Certificate></ds:X509Data></ds:KeyInfo></ds:Signature>%s\n",
		strings.ReplaceAll(body, "></Resource>", "/>"), dsig, info, b64(signECDSA(s.Leaf.Key, digest[:])), b64(s.Leaf.Cert.Raw), b64(s.Root.Cert.Raw), end)
}

// RIMReply returns a RIM as NVIDIA's service sends it.
func RIMReply(id string, rim []byte) []byte {
	return toJSON(object{"id": id, "rim": rim, "sha256": fmt.Sprintf("%x", sha256.Sum256(rim)), "request_id": "1"})
}
