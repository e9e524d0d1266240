package snp

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/go-sev-guest/verify/trust"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/pki"
)

// The common names of the two kinds of certificate that sign reports.
const (
	vcekName = "SEV-VCEK"
	vlekName = "SEV-VLEK"
)

// A pool holds the certificates from which a report's chain is built: a root
// (ARK), an authority under it (ASK or ASVK) and a leaf (VCEK or VLEK).
type pool struct {
	roots, authorities, leaves []*x509.Certificate
}

var amdPool = sync.OnceValues(func() (pool, error) {
	var p pool
	for _, bundle := range [][]byte{
		trust.AskArkMilanVcekBytes, trust.AskArkMilanVlekBytes,
		trust.AskArkGenoaVcekBytes, trust.AskArkGenoaVlekBytes,
		trust.AskArkTurinVcekBytes, trust.AskArkTurinVlekBytes,
	} {
		pair, err := pki.ParseCertificates(bundle)
		if err != nil || len(pair) != 2 {
			return p, errors.Join(errors.New("the built-in AMD certificates are damaged"), err)
		}
		p.authorities, p.roots = append(p.authorities, pair[0]), append(p.roots, pair[1])
	}
	return p, nil
})

// newPool adds the given certificates to AMD's. One that AMD's roots do not
// vouch for is refused, not skipped, so that nobody believes it was trusted.
func newPool(fromEvidence []*x509.Certificate, opts evidence.Options) (*pool, error) {
	p, err := amdPool()
	if err != nil {
		return nil, err
	}
	if len(opts.TestRoots) > 0 {
		p = pool{roots: opts.TestRoots}
	}
	p.authorities = slices.Clone(p.authorities)
	for _, cert := range slices.Concat(fromEvidence, opts.Certs) {
		switch name := cert.Subject.CommonName; {
		case name == vcekName || name == vlekName:
			p.leaves = append(p.leaves, cert)
		case slices.ContainsFunc(p.roots, cert.Equal), slices.ContainsFunc(p.authorities, cert.Equal):
		case issuerOf(cert, p.roots) != nil:
			p.authorities = append(p.authorities, cert)
		default:
			return nil, fault.Refuse(evidence.UntrustedRoot, "certificate %q is not one of AMD's roots, nor signed by one", name)
		}
	}
	return &p, nil
}

func issuerOf(cert *x509.Certificate, candidates []*x509.Certificate) *x509.Certificate {
	for _, candidate := range candidates {
		if evidence.IssuedBy(cert, candidate) {
			return candidate
		}
	}
	return nil
}

// findSigner returns the chain of the key that signed the report. Several leaves
// may hold that key, since AMD issues a new certificate on each request.
func (p *pool) findSigner(report *Report, now time.Time) (*signer, error) {
	if len(p.leaves) == 0 {
		return nil, errors.New("the SNP evidence has no VCEK or VLEK certificate, and none is fetched: give it with --certs")
	}
	// A signature takes far longer to check than a chip ID.
	leaves := slices.DeleteFunc(slices.Clone(p.leaves), func(leaf *x509.Certificate) bool { return !fitsChip(leaf, report) })
	if len(leaves) == 0 {
		return nil, fault.Refuse(evidence.WrongCertificate, "no VCEK given is for the chip that the report names, %x", report.chipID())
	}
	err := fault.Refuse(evidence.BadSignature, "the SNP report is not signed by the given VCEK or VLEK: it was changed, or the certificate is for another TCB version")
	for _, leaf := range leaves {
		if !report.signedBy(leaf) {
			continue
		}
		var s *signer
		if s, err = p.chain(leaf, now); err != nil {
			continue
		}
		if err = s.certifies(report); err == nil {
			return s, nil
		}
	}
	return nil, err
}

// fitsChip reports whether leaf can be for the report's chip. A VLEK is for no
// chip in particular, and a host may have the firmware leave the ID out.
func fitsChip(leaf *x509.Certificate, report *Report) bool {
	id := report.chipID()
	if leaf.Subject.CommonName == vlekName || evidence.IsZero(id) {
		return true
	}
	certified := evidence.Extension(leaf, oidChipID) // 64 bytes, or 8 on Turin
	var wrapped []byte
	if rest, err := asn1.Unmarshal(certified, &wrapped); len(certified) > len(id) && err == nil && len(rest) == 0 {
		certified = wrapped // Early VCEKs have an OCTET STRING around it.
	}
	return bytes.Equal(id, initdata.Fit(certified, len(id)))
}

// A signer is a verified chain.
type signer struct {
	leaf, authority, root *x509.Certificate
}

func (p *pool) chain(leaf *x509.Certificate, now time.Time) (*signer, error) {
	s := &signer{leaf: leaf, authority: issuerOf(leaf, p.authorities)}
	if s.authority != nil {
		s.root = issuerOf(s.authority, p.roots)
	}
	if s.root == nil {
		return nil, fault.Refuse(evidence.UntrustedRoot, "certificate %q is not signed by AMD, although it names %q as its issuer", leaf.Subject.CommonName, leaf.Issuer.CommonName)
	}
	if strings.HasPrefix(s.authority.Subject.CommonName, vlekName) != (leaf.Subject.CommonName == vlekName) {
		return nil, fault.Refuse(evidence.BadChain, "%q does not issue %q certificates", s.authority.Subject.CommonName, leaf.Subject.CommonName)
	}
	return s, evidence.VerifyChain(now, s.leaf, s.authority, s.root)
}

// hasFMC goes by the root, because a version 2 report does not name its processor.
func (s *signer) hasFMC() bool {
	return s.root.Subject.CommonName == "ARK-Turin"
}

// certifies checks that the report claims the key type and patch levels for
// which AMD issued the leaf. Otherwise a key leaked from old firmware could
// sign reports that claim new firmware.
func (s *signer) certifies(report *Report) error {
	name := s.leaf.Subject.CommonName
	if key := report.signingKey(); name != map[uint32]string{0: vcekName, 1: vlekName}[key] {
		return fault.Refuse(evidence.WrongCertificate, "the report names signing key type %d, but the certificate is a %s", key, name)
	}
	for _, part := range tcbLayout(s.hasFMC()) {
		var certified int
		if rest, err := asn1.Unmarshal(evidence.Extension(s.leaf, part.oid), &certified); err != nil || len(rest) > 0 {
			return fault.Refuse(evidence.WrongCertificate, "the %s states no %s version", name, part.name)
		}
		if reported := int(report.reportedTCB(part)); reported != certified {
			return fault.Refuse(evidence.WrongCertificate, "the report has %s version %d, but the %s is for version %d", part.name, reported, name, certified)
		}
	}
	return nil
}

// checkRevocation applies the lists of this chain's root and authority. Lists
// for other processors are passed over, so that one set serves a mixed fleet.
func (s *signer) checkRevocation(crls []*x509.RevocationList, now time.Time) error {
	rootListed := false
	for _, crl := range crls {
		var err error
		switch {
		case bytes.Equal(crl.RawIssuer, s.root.RawSubject):
			rootListed = true
			err = evidence.CheckCRL(now, crl, s.root, s.authority)
		case bytes.Equal(crl.RawIssuer, s.authority.RawSubject):
			err = evidence.CheckCRL(now, crl, s.authority, s.leaf)
		}
		if err != nil {
			return err
		}
	}
	if !rootListed {
		return fault.Refuse(evidence.BadCollateral, "no revocation list given is from %q, the root of this report", s.root.Subject.CommonName)
	}
	return nil
}
