package snp

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha512"
	"crypto/x509"
	"encoding/binary"
	"math/big"
	"slices"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
)

// ReportSize is the length of an attestation report of any version.
const ReportSize = 1184

const (
	minVersion   = 2
	maxVersion   = 5
	maxGuestVMPL = 3
)

// Offsets in ATTESTATION_REPORT, from AMD's SEV-SNP firmware ABI specification.
const (
	offVersion     = 0x000
	offPolicy      = 0x008
	offVMPL        = 0x030
	offPlatform    = 0x040
	offKeyInfo     = 0x048
	offReportData  = 0x050
	offMeasurement = 0x090
	offHostData    = 0x0c0
	offReportedTCB = 0x180
	offChipID      = 0x1a0
	offR           = 0x2a0 // the signature covers everything before it
	offS           = 0x2e8
	offPadding     = 0x330
)

// Bits of the guest policy and of the platform information.
const (
	policySMT            = 16
	policyMigrationAgent = 18
	policyDebug          = 19
	policySingleSocket   = 20

	platformSMT  = 0
	platformTSME = 1
)

// A Report is an attestation report that [VerifyReport] has accepted.
type Report struct {
	raw    [ReportSize]byte
	hasFMC bool
}

// ReportData returns the 64 bytes that the guest chose.
func (r *Report) ReportData() []byte { return r.field(offReportData, 64) }

func (r *Report) measurement() []byte    { return r.field(offMeasurement, 48) }
func (r *Report) hostData() []byte       { return r.field(offHostData, 32) }
func (r *Report) chipID() []byte         { return r.field(offChipID, 64) }
func (r *Report) vmpl() uint32           { return r.uint32(offVMPL) }
func (r *Report) signingKey() uint32     { return r.uint32(offKeyInfo) >> 2 & 7 }
func (r *Report) policy(bit int) bool    { return r.uint32(offPolicy)>>bit&1 == 1 }
func (r *Report) platform(bit int) bool  { return r.uint32(offPlatform)>>bit&1 == 1 }
func (r *Report) uint32(at int) uint32   { return binary.LittleEndian.Uint32(r.raw[at:]) }
func (r *Report) field(at, n int) []byte { return slices.Clone(r.raw[at : at+n]) }

func (r *Report) reportedTCB(part tcbPart) uint8 { return r.raw[offReportedTCB+part.index] }

// signedBy reports whether the key in cert signed the report.
func (r *Report) signedBy(cert *x509.Certificate) bool {
	key, ok := cert.PublicKey.(*ecdsa.PublicKey)
	if !ok || key.Curve != elliptic.P384() || !evidence.IsZero(r.raw[offPadding:]) {
		return false
	}
	littleEndian := func(at int) *big.Int {
		b := r.field(at, offS-offR)
		slices.Reverse(b)
		return new(big.Int).SetBytes(b)
	}
	digest := sha512.Sum384(r.raw[:offR])
	return ecdsa.Verify(key, digest[:], littleEndian(offR), littleEndian(offS))
}

// A tcbPart is one patch level among the eight bytes of a TCB version.
type tcbPart struct {
	name  string
	index int
	oid   string // of the certificate extension that repeats it
}

const (
	oidBootloader = "1.3.6.1.4.1.3704.1.3.1"
	oidTEE        = "1.3.6.1.4.1.3704.1.3.2"
	oidSNP        = "1.3.6.1.4.1.3704.1.3.3"
	oidMicrocode  = "1.3.6.1.4.1.3704.1.3.8"
	oidFMC        = "1.3.6.1.4.1.3704.1.3.9"
	oidChipID     = "1.3.6.1.4.1.3704.1.4"
)

// tcbLayout returns the parts of a TCB version. Turin added the FMC and moved the rest.
func tcbLayout(hasFMC bool) []tcbPart {
	if hasFMC {
		return []tcbPart{{"fmc", 0, oidFMC}, {"bootloader", 1, oidBootloader}, {"tee", 2, oidTEE}, {"snp", 3, oidSNP}, {"microcode", 7, oidMicrocode}}
	}
	return []tcbPart{{"bootloader", 0, oidBootloader}, {"tee", 1, oidTEE}, {"snp", 6, oidSNP}, {"microcode", 7, oidMicrocode}}
}
