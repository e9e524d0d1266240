package pki

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/input"
)

// The common names of two of Intel's certificates.
const (
	IntelTCBSigner = "Intel SGX TCB Signing"
	intelRoot      = "Intel SGX Root CA"
)

// The parts of Intel's collateral, as messages name them.
const (
	partTCB      = "the TCB info"
	partQE       = "the QE identity"
	partTCBChain = "the issuer chain of the TCB info"
	partQEChain  = "the issuer chain of the QE identity"
	partChain    = "the chain of " + IntelTCBSigner
	partRootCRL  = "the revocation list of the root CA"
	partPCKCRL   = "the revocation list of a PCK CA"
)

// ReadCollateral returns Intel's collateral for one sort of platform, as the JSON that the
// dcap-qvl tools write. path is such a file, or a folder with the replies of Intel's service.
//
// A folder's files are told apart by their content. They are only joined here:
// whoever uses the result must check every signature, chain and date in it.
func ReadCollateral(path string) ([]byte, error) {
	if !input.IsFolder(path) {
		return input.ParseText(path, func(text []byte) ([]byte, error) {
			if len(text) == 0 {
				return nil, errors.New("is empty, but should hold Intel's collateral")
			}
			if one := (collateralParts{}); one.addFile(path, text) == nil {
				return nil, errors.New("is only one part of Intel's collateral; put all of its parts in a folder, and name that")
			}
			return text, input.JSON(text, &struct{}{})
		})
	}
	files, err := input.Files(path)
	if err != nil {
		return nil, err
	}
	parts := collateralParts{}
	for _, file := range files {
		data, err := input.ReadFile(file)
		if err != nil {
			return nil, err
		}
		if err := parts.addFile(file, data); err != nil {
			return nil, input.FileError(file, err)
		}
	}
	joined, err := parts.join()
	return joined, input.FileError(path, err)
}

type collateralParts map[string]collateralPart

type collateralPart struct{ file, text, signature string }

// add refuses a second version of a part, since to choose one might drop a revocation.
func (p collateralParts) add(name string, part collateralPart) error {
	if earlier, ok := p[name]; ok && (earlier.text != part.text || earlier.signature != part.signature) {
		return fmt.Errorf("holds %s, and so does %q; keep the current one for this platform", name, earlier.file)
	}
	p[name] = part
	return nil
}

var (
	headersStart = regexp.MustCompile(`^(?i:HTTP/[\d.]+ (\d{3})|[a-z-]+-chain:)`)
	headersEnd   = regexp.MustCompile(`\r?\n\r?\n|\z`)
	chainHeaders = map[string]string{"tcb-info-issuer-chain": partTCBChain, "sgx-enclave-identity-issuer-chain": partQEChain}
)

// addFile reads a reply's headers, its body or both, as curl saves them with -D, -o and -i.
func (p collateralParts) addFile(file string, data []byte) error {
	status, hasHeaders := "", false
	// A proxy or a redirect puts headers of its own in front.
	for start := headersStart.FindSubmatch(data); start != nil; start = headersStart.FindSubmatch(data) {
		end := headersEnd.FindIndex(data)
		for line := range strings.Lines(string(data[:end[0]])) {
			name, value, _ := strings.Cut(line, ":")
			if part := chainHeaders[strings.ToLower(name)]; part != "" {
				chain, err := url.PathUnescape(strings.TrimSpace(value))
				if err != nil {
					return fmt.Errorf("the header %s: %w", name, err)
				}
				if err := p.add(part, collateralPart{file: file, text: chain}); err != nil {
					return err
				}
			}
		}
		status, hasHeaders, data = string(start[1]), true, data[end[1]:]
	}
	switch {
	case status != "" && status != "200":
		return fmt.Errorf("is a reply with the status %s; check the URL, and fetch it again", status)
	case hasHeaders && len(data) == 0:
		return nil
	}
	return p.addBody(file, data)
}

func (p collateralParts) addBody(file string, data []byte) error {
	if text, err := input.Text(data); err == nil {
		if input.IsJSON(text) {
			return p.addDocument(file, text)
		}
		if der, err := hex.DecodeString(string(bytes.TrimSpace(text))); err == nil { // as Intel's caching service has a CRL
			data = der
		} else if unescaped, err := url.PathUnescape(string(text)); err == nil {
			data = []byte(unescaped)
		}
	}
	if crl, err := ParseCRL(data); err == nil {
		name := partPCKCRL
		if crl.Issuer.CommonName == intelRoot {
			name = partRootCRL
		}
		return p.add(name, collateralPart{file: file, text: hex.EncodeToString(crl.Raw)})
	}
	chain, err := ParseCertificates(data)
	if err != nil {
		return errNoPart
	}
	if chain[0].Subject.CommonName != IntelTCBSigner {
		return nil // the root and the PCK CA are taken from the quote
	}
	return p.add(partChain, collateralPart{file: file, text: CertificatePEM(chain...)})
}

var errNoPart = errors.New("is no TCB info, QE identity, revocation list or issuer chain as Intel serves it; fetch it again, or move it out of the folder")

// addDocument reads {"tcbInfo": {…}, "signature": "HEX"}, or the same with "enclaveIdentity".
func (p collateralParts) addDocument(file string, text []byte) error {
	var reply struct {
		TCBInfo    jsontext.Value `json:"tcbInfo"`
		QEIdentity jsontext.Value `json:"enclaveIdentity"`
		Signature  string         `json:"signature"`
	}
	if err := input.JSON(text, &reply); err != nil {
		return err
	}
	if (reply.TCBInfo == nil) == (reply.QEIdentity == nil) || reply.Signature == "" {
		return errNoPart
	}
	name, signed := partTCB, reply.TCBInfo
	if signed == nil {
		name, signed = partQE, reply.QEIdentity
	}
	// Intel signs the member without white space, which jq may have added since.
	if err := signed.Compact(); err != nil {
		return err
	}
	return p.add(name, collateralPart{file, string(signed), reply.Signature})
}

func (p collateralParts) join() ([]byte, error) {
	// One key signs both documents, so either's chain can stand in for the other's.
	tcbChain := cmp.Or(p[partTCBChain].text, p[partChain].text, p[partQEChain].text)
	qeChain := cmp.Or(p[partQEChain].text, p[partChain].text, tcbChain)
	var missing []string
	for _, need := range [][2]string{
		{p[partTCB].text, partTCB + " (/tdx/certification/v4/tcb?fmspc=FMSPC)"},
		{p[partQE].text, partQE + " (/tdx/certification/v4/qe/identity)"},
		{tcbChain, "the issuer chain (a header of the TCB info's reply, which curl -i keeps)"},
		{p[partPCKCRL].text, partPCKCRL + " (/sgx/certification/v4/pckcrl?ca=platform)"},
		{p[partRootCRL].text, partRootCRL + " (IntelSGXRootCA.der)"},
	} {
		if need[0] == "" {
			missing = append(missing, need[1])
		}
	}
	if len(missing) > 0 {
		return nil, fmt.Errorf("lacks these parts of Intel's collateral: %s", strings.Join(missing, "; "))
	}
	return json.Marshal(map[string]string{
		"tcb_info": p[partTCB].text, "tcb_info_signature": p[partTCB].signature, "tcb_info_issuer_chain": tcbChain,
		"qe_identity": p[partQE].text, "qe_identity_signature": p[partQE].signature, "qe_identity_issuer_chain": qeChain,
		"root_ca_crl": p[partRootCRL].text, "pck_crl": p[partPCKCRL].text,
	})
}
