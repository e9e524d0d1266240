package nvidia

import (
	"crypto/ecdsa"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// A listed device is one item of Trustee's evidence, or of the list that NVIDIA's tools write.
// Trustee's "uuid" is unsigned, so it is no claim here.
type listed struct {
	Arch        string `json:"arch"`
	Nonce       string `json:"nonce"`
	Evidence    string `json:"evidence"`
	Certificate []byte `json:"certificate"`
}

// verifyTrusteeList reads {"device_evidence_list": […]}.
func verifyTrusteeList(text []byte, opts evidence.Options) (*evidence.Result, error) {
	var list struct {
		Devices []listed `json:"device_evidence_list"`
	}
	if err := evidence.JSON(text, &list); err != nil {
		return nil, err
	}
	return verifyDevices(list.Devices, text, list, opts)
}

// verifyToolList reads the bare list of NVIDIA's tools.
func verifyToolList(text []byte, opts evidence.Options) (*evidence.Result, error) {
	var list []listed
	if err := evidence.JSON(text, &list); err != nil {
		return nil, err
	}
	return verifyDevices(list, text, list, opts)
}

// verifyDevices also notes what the evidence has in its text, and not in the form that it was decoded into.
func verifyDevices(list []listed, text []byte, form any, opts evidence.Options) (*evidence.Result, error) {
	if err := checkCount(len(list)); err != nil {
		return nil, err
	}
	var all *evidence.Result
	var keys []*ecdsa.PublicKey
	for i, device := range list {
		one, key, err := device.verify(opts)
		if err != nil {
			return nil, fmt.Errorf("device %d: %w", i, err)
		}
		if slices.ContainsFunc(keys, func(other *ecdsa.PublicKey) bool { return other.Equal(key) }) {
			return nil, fault.Refuse("device-mismatch", "device %d is listed twice", i)
		}
		if keys = append(keys, key); i == 0 {
			all = one
			continue
		}
		// The result speaks for all devices, so it names the checks that all of them passed.
		all.Devices = append(all.Devices, one.Devices...)
		all.Checks = slices.DeleteFunc(all.Checks, func(check string) bool { return !slices.Contains(one.Checks, check) })
		all.Unchecked = append(all.Unchecked, slices.DeleteFunc(one.Unchecked, func(check string) bool { return slices.Contains(all.Unchecked, check) })...)
	}
	all.NoteUnread(text, form)
	return all, nil
}

func (d listed) verify(opts evidence.Options) (*evidence.Result, *ecdsa.PublicKey, error) {
	certs, err := pki.ParseCertificates(d.Certificate)
	if err != nil {
		return nil, nil, err
	}
	opts.Certs = slices.Concat(certs, opts.Certs)
	result, err := verifyBareReport(d.Evidence, opts)
	if err != nil {
		return nil, nil, err
	}
	// Neither label is signed. A nonce that came with the report shows no freshness.
	set := result.Devices[0].Claims
	if arch := claims.String(set, "arch"); !strings.EqualFold(d.Arch, arch) {
		return nil, nil, fault.Refuse("device-mismatch", "it is listed as %.40q, and its certificates are those of %s", d.Arch, arch)
	}
	if nonce := claims.String(set, "eat_nonce"); d.Nonce != "" && !strings.EqualFold(d.Nonce, nonce) {
		return nil, nil, fault.Refuse(evidence.ReportDataMismatch, "it is listed with the nonce %.80q, and its report answers %s", d.Nonce, nonce)
	}
	key, _ := certs[0].PublicKey.(*ecdsa.PublicKey)
	return result, key, nil
}

// verifyBareReport checks one report, in hex or base64, whose chain is opts.Certs, leaf first.
func verifyBareReport(encoded string, opts evidence.Options) (*evidence.Result, error) {
	encoded = input.WithoutSpace(encoded)
	data := jwt.Hex(encoded)
	if data == nil {
		data = input.Base64(encoded)
	}
	if len(data) < requestSize+signatureSize {
		return nil, errors.New("is neither a detached EAT, nor the JSON of Trustee or NVIDIA's tools, nor a device's report in hex or base64")
	}
	if len(opts.Certs) == 0 {
		return nil, errors.New("a device's report needs its certificate chain; give it with --certs")
	}
	chain, err := pki.ChainToFingerprint(opts.Certs, rootFingerprint, opts.TestRoots, opts.Now())
	if err != nil {
		return nil, fault.Refuse(evidence.UntrustedRoot, "the device's certificates do not lead to NVIDIA's root: %v", err)
	}
	signed, signature, rest, err := splitReport(data)
	if err != nil {
		return nil, err
	}
	if !pki.SignedP384(chain[0], signed, signature) {
		return nil, fault.Refuse(evidence.BadSignature, "the device's certificate did not sign this report")
	}
	report, err := parseReport(signed)
	if err != nil {
		return nil, err
	}
	arch, err := architecture(chain)
	if err != nil {
		return nil, err
	}

	// NVIDIA tells of revoked certificates by OCSP only.
	result := &evidence.Result{Checks: []string{"certificate-chain", "report-signature"}, Unchecked: []string{"revocation"}}
	switch id, named := report.items[firmwareIDItem]; {
	case !named: // by switches, and by drivers before 550
		result.Unchecked = append(result.Unchecked, "firmware-id")
	case certifiesFirmware(chain[0], id):
		result.Passed("firmware-id")
	default:
		return nil, fault.Refuse("device-mismatch", "the device's certificate is for other firmware than its report names")
	}
	if !evidence.IsZero(rest) {
		result.SkippedMember("after-signature")
	}
	if err := bindNonce(opts, report.nonce, result); err != nil {
		return nil, err
	}
	result.Devices = []evidence.Device{report.device(arch, chain, result.FreshnessChecked)}
	return result, nil
}
