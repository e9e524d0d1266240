package rim

import (
	"bytes"
	"crypto/sha512"
	"crypto/x509"
	"encoding/xml"
	"slices"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"
	"github.com/russellhaering/goxmldsig/etreeutils"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// rootFingerprint is the SHA-256 of the certificate "NVIDIA CoRIM signing Root CA".
const rootFingerprint = "12977b5115acb0381179279fffeb5a8c4d264971ebb32298023a465fa41df5d1"

// maxChain is twice the length of NVIDIA's.
const maxChain = 8

const (
	c14n11      = "http://www.w3.org/2006/12/xml-c14n11"
	enveloped   = "http://www.w3.org/2000/09/xmldsig#enveloped-signature"
	ecdsaSHA384 = "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha384"
	sha384      = "http://www.w3.org/2001/04/xmldsig-more#sha384"
)

// verifySignature returns the canonical bytes that NVIDIA signed, and the chain to its root.
//
// goxmldsig gives the canonical forms. Its Validate refuses every RIM, as it
// wants ECDSA in DER where XML signatures have r and s side by side.
func verifySignature(text []byte, testRoots []*x509.Certificate) (signed []byte, chain []*x509.Certificate, err error) {
	root, err := readDocument(text)
	if err != nil {
		return nil, nil, err
	}
	s, err := takeSignature(root)
	if err != nil {
		return nil, nil, err
	}
	if chain, err = verifyChain(s.certs, testRoots); err != nil {
		return nil, nil, err
	}
	if !pki.SignedP384(chain[0], s.signedInfo, s.value) {
		return nil, nil, fault.Refuse("bad-signature", "the RIM's certificate did not make its signature; get the file again from NVIDIA")
	}
	want, err := signedDigest(s.signedInfo)
	if err != nil {
		return nil, nil, err
	}
	if signed, err = dsig.MakeC14N11Canonicalizer().Canonicalize(root); err != nil {
		return nil, nil, notXML(err)
	}
	if got := sha512.Sum384(signed); !bytes.Equal(got[:], want) {
		return nil, nil, fault.Refuse("bad-signature", "the RIM was changed after it was signed, if only in its white space; get the file again from NVIDIA")
	}
	return signed, chain, nil
}

type signature struct {
	signedInfo []byte // canonical
	value      []byte
	certs      []*x509.Certificate
}

// takeSignature removes the one signature, which is the root's last element.
func takeSignature(root *etree.Element) (*signature, error) {
	all, children := root.FindElements(".//Signature"), root.ChildElements()
	if len(all) != 1 || all[0] != children[len(children)-1] || all[0].NamespaceURI() != dsig.Namespace {
		return nil, badStructure("it does not end in its one and only signature")
	}
	parts := all[0].ChildElements()
	if !slices.EqualFunc(parts, []string{"SignedInfo", "SignatureValue", "KeyInfo"}, func(e *etree.Element, tag string) bool { return e.Tag == tag }) {
		return nil, badStructure("its signature has other parts than SignedInfo, SignatureValue and KeyInfo")
	}
	signedInfo, err := canonicalPart(parts[0])
	if err != nil {
		return nil, badStructure("its signature uses a namespace that it does not declare")
	}
	s := &signature{signedInfo: signedInfo, value: decodeBase64(parts[1].Text())}
	certs := parts[2].FindElements("X509Data/X509Certificate")
	if len(certs) == 0 || len(certs) > maxChain {
		return nil, badStructure("its signature has no certificate, or too many")
	}
	for _, e := range certs {
		cert, err := x509.ParseCertificate(decodeBase64(e.Text()))
		if err != nil {
			return nil, badStructure("one of its certificates is damaged")
		}
		s.certs = append(s.certs, cert)
	}
	root.RemoveChild(all[0])
	return s, nil
}

func decodeBase64(text string) []byte { return input.Base64(input.WithoutSpace(text)) }

// canonicalPart returns the canonical form of an inner element, which declares its ancestors' namespaces too.
func canonicalPart(e *etree.Element) ([]byte, error) {
	namespaces, err := etreeutils.NSBuildParentContext(e)
	if err != nil {
		return nil, err
	}
	if e, err = etreeutils.NSDetatch(namespaces, e); err != nil {
		return nil, err
	}
	return dsig.MakeC14N11Canonicalizer().Canonicalize(e)
}

// signedDigest reads the digest of the whole document from the canonical SignedInfo.
func signedDigest(signedInfo []byte) ([]byte, error) {
	type method struct {
		Algorithm string `xml:",attr"`
	}
	var info struct {
		CanonicalizationMethod, SignatureMethod method
		Reference                               []struct {
			URI          string   `xml:",attr"`
			Transforms   []method `xml:"Transforms>Transform"`
			DigestMethod method
			DigestValue  string
		}
	}
	if xml.Unmarshal(signedInfo, &info) != nil || len(info.Reference) != 1 || info.Reference[0].URI != "" {
		return nil, badStructure("its signature is not over the whole document, and that alone")
	}
	reference := info.Reference[0]
	methods := append([]method{info.CanonicalizationMethod, info.SignatureMethod, reference.DigestMethod}, reference.Transforms...)
	if !slices.Equal(methods, []method{{c14n11}, {ecdsaSHA384}, {sha384}, {enveloped}, {c14n11}}) {
		return nil, badStructure("its signature names other algorithms")
	}
	return decodeBase64(reference.DigestValue), nil
}

// verifyChain checks the chain as of the day that it was complete, since a RIM has no signed time.
func verifyChain(certs, testRoots []*x509.Certificate) ([]*x509.Certificate, error) {
	complete, _ := pki.Validity(certs)
	chain, err := pki.ChainToFingerprint(certs, rootFingerprint, testRoots, complete)
	if err != nil {
		return nil, fault.Refuse("untrusted-root", "the RIM's certificates end at %.80q, and do not lead to NVIDIA's root for RIMs: %v; use a RIM that NVIDIA issued for production",
			certs[len(certs)-1].Subject.CommonName, err)
	}
	return chain, nil
}
