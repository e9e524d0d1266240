package tdx

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// A CollateralError is a fault of the collateral, and says nothing of the quote.
type CollateralError struct{ error }

func (e *CollateralError) Unwrap() error { return e.error }

// collateralJSON is the file that the dcap-qvl tools write. Its member
// pck_crl_issuer_chain is not read: that issuer must be the one in the quote.
type collateralJSON struct {
	RootCRL             evidence.HexBytes `json:"root_ca_crl"`
	PCKCRL              evidence.HexBytes `json:"pck_crl"`
	TCBInfo             string            `json:"tcb_info"`
	TCBInfoSignature    evidence.HexBytes `json:"tcb_info_signature"`
	TCBInfoChain        string            `json:"tcb_info_issuer_chain"`
	QEIdentity          string            `json:"qe_identity"`
	QEIdentitySignature evidence.HexBytes `json:"qe_identity_signature"`
	QEIdentityChain     string            `json:"qe_identity_issuer_chain"`
}

// collateral is Intel's signed and current word on one model of platform.
type collateral struct {
	rootCRL, pckCRL *x509.RevocationList
	tcbInfo         tcbInfo
	qeIdentity      qeIdentity
	certs           []*x509.Certificate // all that were relied on, the root first
}

// A heading is what TCB Info and QE Identity begin with.
type heading struct {
	ID         string    `json:"id"`
	Version    int       `json:"version"`
	IssueDate  time.Time `json:"issueDate"`
	NextUpdate time.Time `json:"nextUpdate"`
	Evaluation int       `json:"tcbEvaluationDataNumber"`
}

type tcbInfo struct {
	heading
	FMSPC   evidence.HexBytes `json:"fmspc"`
	PCEID   evidence.HexBytes `json:"pceId"`
	TCBType int               `json:"tcbType"`
	Module  identity          `json:"tdxModule"`
	Modules []struct {
		ID string `json:"id"`
		identity
	} `json:"tdxModuleIdentities"`
	Levels []level `json:"tcbLevels"`
}

type qeIdentity struct {
	heading
	identity
	MiscSelect     evidence.HexBytes `json:"miscselect"`
	MiscSelectMask evidence.HexBytes `json:"miscselectMask"`
	Product        int               `json:"isvprodid"`
}

// An identity describes a piece of Intel's code: the TDX module or the quoting enclave.
type identity struct {
	Signer         evidence.HexBytes `json:"mrsigner"`
	Attributes     evidence.HexBytes `json:"attributes"`
	AttributesMask evidence.HexBytes `json:"attributesMask"`
	Levels         []level           `json:"tcbLevels"`
}

// A level rates whatever has at least its versions. Intel lists the newest first.
type level struct {
	TCB struct {
		SGX    [tcbComponents]component `json:"sgxtcbcomponents"`
		TDX    [tcbComponents]component `json:"tdxtcbcomponents"`
		PCESVN int                      `json:"pcesvn"`
		SVN    int                      `json:"isvsvn"`
	} `json:"tcb"`
	Date       time.Time `json:"tcbDate"`
	Status     string    `json:"tcbStatus"`
	Advisories []string  `json:"advisoryIDs"`
}

type component struct {
	SVN int `json:"svn"`
}

// verifyCollateral checks that data comes from the quote's root, is current, is
// for the quote's platform, and revokes none of the certificates involved.
func verifyCollateral(data []byte, q *Quote, now time.Time) (*collateral, error) {
	doc, c, err := parseCollateral(data)
	if err != nil {
		return nil, fmt.Errorf("collateral: %w", err)
	}
	c.certs = []*x509.Certificate{q.root(), q.authority(), q.pck()}
	if err := c.open("tcb_info", doc.TCBInfo, doc.TCBInfoSignature, doc.TCBInfoChain, now, &c.tcbInfo); err != nil {
		return nil, err
	}
	if err := c.open("qe_identity", doc.QEIdentity, doc.QEIdentitySignature, doc.QEIdentityChain, now, &c.qeIdentity); err != nil {
		return nil, err
	}
	info := &c.tcbInfo
	if !bytes.Equal(info.FMSPC, q.platform.fmspc) || !bytes.Equal(info.PCEID, q.platform.pceID) {
		return nil, fault.Refuse(evidence.BadCollateral, "the collateral is for FMSPC %x (PCE %x); get that of this platform, FMSPC %x (PCE %x)",
			info.FMSPC, info.PCEID, q.platform.fmspc, q.platform.pceID)
	}
	if info.TCBType != 0 {
		return nil, fmt.Errorf("collateral: tcb_info has TCB type %d; only 0 is known", info.TCBType)
	}
	if err := cmp.Or(
		info.check("tcb_info", "TDX", 3, now),
		c.qeIdentity.check("qe_identity", "TD_QE", 2, now),
		evidence.CheckCRL(now, c.rootCRL, q.root(), q.authority()),
		evidence.CheckCRL(now, c.pckCRL, q.authority(), q.pck()),
	); err != nil {
		return nil, err
	}
	return c, nil
}

func parseCollateral(data []byte) (*collateralJSON, *collateral, error) {
	var doc collateralJSON
	text, err := input.Text(data)
	if err == nil {
		err = evidence.JSON(text, &doc)
	}
	if err != nil {
		return nil, nil, err
	}
	if doc.TCBInfo == "" || doc.QEIdentity == "" {
		return nil, nil, errors.New(`it needs "tcb_info" and "qe_identity", each with its signature and issuer chain`)
	}
	var c collateral
	if c.rootCRL, err = pki.ParseCRL(doc.RootCRL); err != nil {
		return nil, nil, fmt.Errorf("root_ca_crl: %w", err)
	}
	if c.pckCRL, err = pki.ParseCRL(doc.PCKCRL); err != nil {
		return nil, nil, fmt.Errorf("pck_crl: %w", err)
	}
	return &doc, &c, nil
}

// open decodes a document into v if Intel's TCB signing key signed it.
func (c *collateral) open(name, text string, signature []byte, chainPEM string, now time.Time, v any) error {
	chain, err := pki.ParseCertificates([]byte(chainPEM))
	if err != nil {
		return fmt.Errorf("collateral: %s_issuer_chain: %w", name, err)
	}
	signer, root := chain[0], c.certs[0]
	if len(chain) != 2 || !chain[1].Equal(root) || signer.Subject.CommonName != pki.IntelTCBSigner {
		return fault.Refuse(evidence.BadCollateral, "the issuer chain of %s is not %q under Intel's root", name, pki.IntelTCBSigner)
	}
	if err := evidence.VerifyChain(now, signer, root); err != nil {
		return err
	}
	if !verifyP256(signer.PublicKey, []byte(text), signature) {
		return fault.Refuse(evidence.BadCollateral, "the signature of %s does not match; its text must be exactly as Intel served it", name)
	}
	if err := evidence.CheckCRL(now, c.rootCRL, root, signer); err != nil {
		return err
	}
	if err := input.JSON([]byte(text), v); err != nil {
		return fmt.Errorf("collateral: %s: %w", name, err)
	}
	c.certs = append(c.certs, signer)
	return nil
}

// check matters because the same key signs the documents for SGX.
func (h heading) check(name, id string, version int, now time.Time) error {
	if h.ID != id || h.Version != version {
		return fault.Refuse(evidence.BadCollateral, "%s is %q version %d, but TDX needs %q version %d", name, h.ID, h.Version, id, version)
	}
	return evidence.CheckCurrent(now, "the collateral's "+name, h.IssueDate, h.NextUpdate)
}
