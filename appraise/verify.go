package appraise

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tdx"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/rego"
	"github.com/rvctl/rvctl/internal/rim"
	"github.com/rvctl/rvctl/internal/trustee"
)

// A Request is a piece of evidence, what it must be bound to, and what vouches
// for it. Each kind of evidence reads the fields that concern it.
type Request struct {
	// TEE is one of [TEEs]. A policy finds the claims under this name.
	TEE      string
	Evidence []byte

	// RuntimeRaw is the value that the evidence must hold, as it is. RuntimeJSON is
	// data whose canonical form is hashed first, with RuntimeHash: sha256, sha384
	// (the default) or sha512. With neither, freshness is not checked.
	RuntimeRaw  []byte
	RuntimeJSON []byte
	RuntimeHash string

	// InitDataTOML is an initdata document, and InitDataDigest the digest of one.
	InitDataTOML   []byte
	InitDataDigest []byte

	// Certs completes the evidence's chain; none of them becomes a root.
	Certs []*x509.Certificate
	// CRLs are AMD's revocation lists, and Collateral is Intel's TCB information.
	CRLs       []*x509.RevocationList
	Collateral []byte
	// RIMs are NVIDIA's signed reference values, each as XML or as its service's JSON. They take
	// the place of the references' RIMs of the same sort: for drivers, VBIOSes or switches.
	RIMs [][]byte
	// Keys are pinned: one must have signed a TPM's quote or a token.
	Keys []crypto.PublicKey
	// Issuer and Audience are what another verifier's token must name.
	Issuer, Audience string
	// InsecureAllowSample admits the TEE "sample", which anyone can forge.
	InsecureAllowSample bool

	// Trustee selects a version's names and encodings, such as "v0.17" or "anolis".
	// The default is the newest.
	Trustee string
	// At is when certificates, tokens and reference values must be valid. Zero is now.
	At time.Time
}

// A RequestError tells which field of a [Request] could not be used or was refused.
type RequestError struct {
	// Field is "TEE", "Evidence", "RuntimeJSON" or the name of another field.
	Field string
	Err   error
}

func (e *RequestError) Error() string { return e.Err.Error() }
func (e *RequestError) Unwrap() error { return e.Err }

// An Attester is a guest or device whose evidence [Verify] has accepted.
type Attester struct {
	tee     string
	kind    kind
	version trustee.Version
	at      time.Time
	binding *binding
	proof   *evidence.Result
	device  evidence.Device
	rims    []*rim.RIM
}

// Class returns "cpu", "gpu" or "switch". Trustee keeps a policy for each.
func (a *Attester) Class() string { return a.device.Class }

// Verify checks evidence and returns its attesters: one, except in evidence about
// several devices. It never returns none without an error, which is a [RequestError].
func Verify(ctx context.Context, request Request) ([]*Attester, error) {
	k, err := findKind(request.TEE)
	if err != nil {
		return nil, &RequestError{"TEE", err}
	}
	version, err := trustee.ParseVersion(request.Trustee)
	if err != nil {
		return nil, &RequestError{"Trustee", err}
	}
	bound, err := newBinding(request, version)
	switch {
	case err != nil:
		return nil, err
	case len(request.Evidence) == 0:
		return nil, &RequestError{"Evidence", errors.New("the evidence is empty")}
	case len(request.Evidence) > input.MaxSize:
		return nil, &RequestError{"Evidence", fmt.Errorf("the evidence is %w", input.ErrTooLarge)}
	case k.name == "sample" && !request.InsecureAllowSample:
		err := fault.Refuse("sample-evidence", "sample evidence is unsigned, so anyone can write it; for a test, use --insecure-allow-sample")
		return nil, &RequestError{"TEE", err}
	}

	proof, err := k.verify(request.Evidence, evidence.Options{
		Time:       request.At,
		ReportData: bound.reportData,
		InitData:   bound.initData,
		Certs:      request.Certs,
		CRLs:       request.CRLs,
		Collateral: request.Collateral,
		Keys:       request.Keys,
		Issuer:     request.Issuer,
		Audience:   request.Audience,
		Trustee:    version,
		TestRoots:  pki.TestRootsFrom(ctx),
	})
	if _, ok := errors.AsType[*tdx.CollateralError](err); ok {
		return nil, &RequestError{"Collateral", err}
	} else if err != nil {
		return nil, &RequestError{"Evidence", err}
	}
	rims, err := verifyRIMs(ctx, request.RIMs, proof)
	if err != nil {
		return nil, &RequestError{"RIMs", err}
	}
	devices := proof.Devices
	if len(devices) == 0 {
		devices = []evidence.Device{{Class: "cpu", Claims: proof.Claims, Debug: proof.Debug}}
	}
	var attesters []*Attester
	for _, device := range devices {
		attesters = append(attesters, &Attester{request.TEE, k, version, request.At, bound, proof, device, rims})
	}
	return attesters, nil
}

func verifyRIMs(ctx context.Context, files [][]byte, proof *evidence.Result) (rims []*rim.RIM, err error) {
	if len(files) > 0 && (len(proof.Devices) == 0 || proof.Devices[0].Measured == nil) {
		return nil, errors.New("RIMs apply to the report of an NVIDIA device, and this evidence has none; leave them out")
	}
	for i, data := range files {
		r, err := rim.Verify(data, "", pki.TestRootsFrom(ctx))
		if err != nil {
			return nil, fmt.Errorf("RIM %d: %w", i+1, err)
		}
		rims = append(rims, r)
	}
	return rims, nil
}

func (a *Attester) now() time.Time { return evidence.Options{Time: a.at}.Now() }

// unchecked lists what a relying party might wrongly take for checked.
func (a *Attester) unchecked() []string {
	var list []string
	if a.kind.name == "sample" {
		list = append(list, "signature")
	}
	if !a.proof.FreshnessChecked {
		list = append(list, "freshness")
	}
	if a.binding.initData != nil && !a.proof.InitDataChecked {
		list = append(list, "init-data")
	}
	if tcb := a.proof.TCB; tcb != nil && !tcb.Checked {
		list = append(list, "tcb")
	}
	return append(list, a.proof.Unchecked...)
}

// checkVMPL refuses an SNP report from above VMPL 0, unless the policy looks at the
// level. Trustee refuses all such reports itself, so a policy written for it does not look.
func (a *Attester) checkVMPL(program *rego.Program) error {
	if a.proof.VMPL == 0 || program.Mentions("vmpl") || program.Mentions("snp.vmpl") {
		return nil
	}
	return fault.Refuse(evidence.WrongVMPL, "the SNP report is for VMPL %d, so it may come from code that the launch measurement does not cover; "+
		"to accept that, check input.snp.vmpl in the policy", a.proof.VMPL)
}
