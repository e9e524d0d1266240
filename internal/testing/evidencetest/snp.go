package evidencetest

import (
	"bytes"
	"crypto/sha512"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"slices"
	"testing"
)

// The processors that AMD has a root for.
const (
	Milan = "Milan"
	Genoa = "Genoa"
	Turin = "Turin"
)

// The patch levels of every generated SNP report. Only Turin has an FMC.
const (
	FMC        = 1
	Bootloader = 10
	TEE        = 2
	SNP        = 23
	Microcode  = 213
)

// AMD stands in for AMD's key service and one processor.
type AMD struct {
	ARK, ASK, Leaf Authority

	product string
	keyType string
	chipID  []byte
}

// NewAMD returns a processor that signs with its VCEK.
func NewAMD(t testing.TB, product string) *AMD {
	t.Helper()
	a := &AMD{product: product, keyType: "VCEK", chipID: bytes.Repeat([]byte{0xc1}, 64)}
	if product == Turin {
		a.chipID = a.chipID[:8]
	}
	a.ARK = Authority{}.issue("ARK-"+product, newRSA(), true)
	a.certify("SEV-"+product, pkix.Extension{Id: amdOID(4), Value: a.chipID})
	return a
}

// WithVLEK returns a processor under the same root that signs with a VLEK.
func (a *AMD) WithVLEK() *AMD {
	v := &AMD{product: a.product, keyType: "VLEK", ARK: a.ARK}
	v.certify("SEV-VLEK-" + a.product)
	return v
}

func (a *AMD) certify(authority string, extensions ...pkix.Extension) {
	levels := [][2]int{{1, Bootloader}, {2, TEE}, {3, SNP}, {8, Microcode}}
	if a.product == Turin {
		levels = append(levels, [2]int{9, FMC})
	}
	for _, level := range levels {
		extensions = append(extensions, pkix.Extension{Id: amdOID(3, level[0]), Value: toDER(level[1])})
	}
	a.ASK = a.ARK.issue(authority, newRSA(), true)
	a.Leaf = a.ASK.issue("SEV-"+a.keyType, newP384(), false, extensions...)
}

func amdOID(tail ...int) asn1.ObjectIdentifier {
	return append(asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 3704, 1}, tail...)
}

// Roots returns the value for evidence.Options.TestRoots.
func (a *AMD) Roots() []*x509.Certificate { return []*x509.Certificate{a.ARK.Cert} }

// Certs returns the value for evidence.Options.Certs, which a raw report and
// Azure's evidence need.
func (a *AMD) Certs() []*x509.Certificate { return []*x509.Certificate{a.Leaf.Cert, a.ASK.Cert} }

// Report returns a signed raw report. SMT is allowed and enabled, and the ABI version is 0.31.
func (a *AMD) Report(g Guest) []byte {
	r := make([]byte, 1184)
	version, cpu, tcb := byte(3), []byte{0x19, 0x01, 1}, []byte{Bootloader, TEE, 0, 0, 0, 0, SNP, Microcode}
	switch a.product {
	case Genoa:
		cpu[1] = 0x11
	case Turin:
		version, cpu, tcb = 5, []byte{0x1a, 0x02, 1}, []byte{FMC, Bootloader, TEE, SNP, 0, 0, 0, Microcode}
		r[0x1f8], r[0x200] = 0x0f, 0x3f // mitigation vectors
	}
	r[0x00], r[0x08], r[0x0a], r[0x34], r[0x40] = version, 31, 0x03, 1, 1
	if g.Debug {
		r[0x0a] |= 0x08
	}
	if a.keyType == "VLEK" {
		r[0x48] = 1 << 2
	}
	binary.LittleEndian.PutUint32(r[0x30:], g.VMPL)
	copy(r[0x50:0x90], g.ReportData)
	copy(r[0x90:0xc0], g.Measurement)
	copy(r[0xc0:0xe0], g.HostData)
	copy(r[0x188:], cpu)
	copy(r[0x1a0:], a.chipID)
	copy(r[0x1e8:], []byte{40, 55, 1, 0, 39, 55, 1, 0}) // current and committed firmware
	for _, at := range []int{0x38, 0x180, 0x1e0, 0x1f0} {
		copy(r[at:], tcb)
	}
	return a.Sign(r)
}

// Sign returns a copy of a raw report with a new signature.
func (a *AMD) Sign(report []byte) []byte {
	digest := sha512.Sum384(report[:0x2a0])
	signature, signed := signECDSA(a.Leaf.Key, digest[:]), slices.Clone(report)
	slices.Reverse(signature) // which gives s and then r, little-endian
	copy(signed[0x2a0:], slices.Concat(widened(signature[48:], 72), widened(signature[:48], 72)))
	return signed
}

// Evidence returns a report and its chain as the JSON of current Trustee.
func (a *AMD) Evidence(g Guest) []byte {
	r := a.Report(g)
	number := func(at int) uint32 { return binary.LittleEndian.Uint32(r[at:]) }
	list := func(at, n int) []int { return numbers(r[at : at+n]) }
	firmware := func(at int) object { return object{"build": r[at], "minor": r[at+1], "major": r[at+2]} }
	tcb := object{"fmc": nil, "bootloader": Bootloader, "tee": TEE, "snp": SNP, "microcode": Microcode}
	report := object{
		"version": number(0), "guest_svn": number(4), "policy": number(8), "family_id": list(0x10, 16), "image_id": list(0x20, 16),
		"vmpl": number(0x30), "sig_algo": number(0x34), "plat_info": number(0x40), "key_info": number(0x48),
		"report_data": list(0x50, 64), "measurement": list(0x90, 48), "host_data": list(0xc0, 32),
		"id_key_digest": list(0xe0, 48), "author_key_digest": list(0x110, 48), "report_id": list(0x140, 32), "report_id_ma": list(0x160, 32),
		"cpuid_fam_id": r[0x188], "cpuid_mod_id": r[0x189], "cpuid_step": r[0x18a], "chip_id": list(0x1a0, 64),
		"current_tcb": tcb, "reported_tcb": tcb, "committed_tcb": tcb, "launch_tcb": tcb,
		"current": firmware(0x1e8), "committed": firmware(0x1ec),
		"signature": object{"r": list(0x2a0, 72), "s": list(0x2e8, 72)},
	}
	if a.product == Turin {
		tcb["fmc"], report["launch_mit_vector"], report["current_mit_vector"] = FMC, number(0x1f8), number(0x200)
	}
	return toJSON(object{"attestation_report": report, "cert_chain": []object{
		{"cert_type": a.keyType, "data": numbers(a.Leaf.Cert.Raw)},
		{"cert_type": "ASK", "data": numbers(a.ASK.Cert.Raw)},
		{"cert_type": "ARK", "data": numbers(a.ARK.Cert.Raw)},
	}})
}
