package testserver

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"net/http"
	"testing"
	"time"

	ct "github.com/google/certificate-transparency-go"
	cttls "github.com/google/certificate-transparency-go/tls"
	trustroot "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// fulcioConfig has one issuer that passes people's logins on, and any number for CI jobs.
const fulcioConfig = `
oidc-issuers:
  ` + loginIssuer + `: {issuer-url: "` + loginIssuer + `", client-id: sigstore, type: email, issuer-claim: $.upstream}
meta-issuers:
  https://*.test: {client-id: sigstore, type: ci-provider, ci-provider: jobs}
  https://token.actions.githubusercontent.com: {client-id: sigstore, type: ci-provider, ci-provider: jobs}
ci-issuer-metadata:
  jobs:
    subject-alternative-name-template: workflow
    extension-templates:
      source-repository-uri: repository
      source-repository-owner-uri: owner
      source-repository-digest: commit
      source-repository-ref: ref
      runner-environment: runner
`

// A CertificateAuthority is Fulcio v1.8.8. Its OIDC issuers and its
// certificate transparency log are stand-ins, in the test's own process.
type CertificateAuthority struct {
	URL         string
	TrustedRoot string // path of a trusted_root.json for this CA and its CT log

	ctKey, tokenKey *ecdsa.PrivateKey
}

// Fulcio starts a certificate authority.
func Fulcio(t testing.TB) *CertificateAuthority {
	t.Helper()
	ca := &CertificateAuthority{ctKey: testkit.NewP256(), tokenKey: testkit.NewP256()}
	root := newCertified(nil, "signing root", caTemplate())
	chain := []certified{newCertified(&root, "signing intermediate", caTemplate(x509.ExtKeyUsageCodeSigning)), root}
	issuer, ctLog := serve(t, "GET /", ca.describeIssuer), serve(t, "POST /ct/v1/add-pre-chain", ca.promiseToLog)
	ca.URL = startAuthority(t, "fulcio", "/api/v2/trustBundle", chain, writeFile(t, "config.yaml", []byte(fulcioConfig)), issuer, ctLog)
	ca.TrustedRoot = writeTrustedRoot(t, &trustroot.TrustedRoot{
		CertificateAuthorities: []*trustroot.CertificateAuthority{authority(ca.URL, chain...)},
		Ctlogs:                 []*trustroot.TransparencyLogInstance{p256Log(ctLog, ca.ctKey)},
	})
	return ca
}

// promiseToLog signs an SCT for a precertificate (RFC 6962, section 4.2).
func (ca *CertificateAuthority) promiseToLog(w http.ResponseWriter, r *http.Request) error {
	var request ct.AddChainRequest
	if err := json.NewDecoder(r.Body).Decode(&request); err != nil {
		return err
	}
	var chain []ct.ASN1Cert
	for _, der := range request.Chain {
		chain = append(chain, ct.ASN1Cert{Data: der})
	}
	sct := ct.SignedCertificateTimestamp{SCTVersion: ct.V1, Timestamp: uint64(time.Now().UnixMilli())}
	leaf, err := ct.MerkleTreeLeafFromRawChain(chain, ct.PrecertLogEntryType, sct.Timestamp)
	if err != nil {
		return err
	}
	signed := testkit.Must(ct.SerializeSCTSignatureInput(sct, ct.LogEntry{Leaf: *leaf}))
	signature := testkit.Must(cttls.Marshal(testkit.Must(cttls.CreateSignature(*ca.ctKey, cttls.SHA256, signed))))
	id := sha256.Sum256(testkit.PublicDER(ca.ctKey))
	return json.NewEncoder(w).Encode(ct.AddChainResponse{SCTVersion: ct.V1, ID: id[:], Timestamp: sct.Timestamp, Signature: signature})
}
