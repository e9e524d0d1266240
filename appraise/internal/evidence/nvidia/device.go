package nvidia

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

const (
	// rootFingerprint is the SHA-256 of the certificate "NVIDIA Device Identity CA".
	rootFingerprint = "102bf659d5419614c9d8e6aecebc80454eb26b1df6a769ac720b9a690b167b48"
	// firmwareIDExtension ends with the hash of the firmware that holds the key.
	firmwareIDExtension = "2.23.133.5.4.1"
)

// verifyReportList reads Trustee's evidence. Its "uuid" is unsigned, so it is no claim here.
func verifyReportList(text []byte, opts evidence.Options) (*evidence.Result, error) {
	var list struct {
		Devices []struct {
			Arch        string `json:"arch"`
			Evidence    string `json:"evidence"`
			Certificate []byte `json:"certificate"`
		} `json:"device_evidence_list"`
	}
	if err := evidence.JSON(text, &list); err != nil {
		return nil, err
	}
	if err := checkCount(len(list.Devices)); err != nil {
		return nil, err
	}
	var all *evidence.Result
	var devices []evidence.Device
	var keys []*ecdsa.PublicKey
	for i, device := range list.Devices {
		if !strings.EqualFold(device.Arch, "Hopper") {
			return nil, fmt.Errorf("device %d is a %.40q, and only Hopper's reports are read; appraise the token of NVIDIA's service instead", i, device.Arch)
		}
		certs, err := pki.ParseCertificates(device.Certificate)
		if err != nil {
			return nil, fmt.Errorf("device %d: %w", i, err)
		}
		own := opts
		own.Certs = slices.Concat(certs, opts.Certs)
		if all, err = verifyBareReport(device.Evidence, own); err != nil {
			return nil, fmt.Errorf("device %d: %w", i, err)
		}
		key, _ := certs[0].PublicKey.(*ecdsa.PublicKey)
		if slices.ContainsFunc(keys, func(other *ecdsa.PublicKey) bool { return other.Equal(key) }) {
			return nil, fault.Refuse("device-mismatch", "device %d is listed twice", i)
		}
		keys, devices = append(keys, key), append(devices, all.Devices...)
	}
	all.Devices = devices
	all.NoteUnread(text, list)
	return all, nil
}

// verifyBareReport checks one report, in hex or base64, whose chain is opts.Certs, leaf first.
func verifyBareReport(encoded string, opts evidence.Options) (*evidence.Result, error) {
	data := jwt.Hex(encoded)
	if data == nil {
		data = input.Base64(encoded)
	}
	if len(data) < requestSize+signatureSize {
		return nil, errors.New("is neither a detached EAT, nor Trustee's JSON, nor a GPU's report in hex or base64")
	}
	if len(opts.Certs) == 0 {
		return nil, errors.New("a GPU's report needs its certificate chain; give it with --certs")
	}
	leaf := opts.Certs[0]
	if err := verifyChain(leaf, opts); err != nil {
		return nil, err
	}
	signed, signature := data[:len(data)-signatureSize], data[len(data)-signatureSize:]
	digest := sha512.Sum384(signed)
	r, s := new(big.Int).SetBytes(signature[:signatureSize/2]), new(big.Int).SetBytes(signature[signatureSize/2:])
	if key, ok := leaf.PublicKey.(*ecdsa.PublicKey); !ok || key.Curve != elliptic.P384() || !ecdsa.Verify(key, digest[:], r, s) {
		return nil, fault.Refuse(evidence.BadSignature, "the GPU's certificate did not sign this report")
	}
	report, err := parseReport(signed)
	if err != nil {
		return nil, err
	}
	if !certifiesFirmware(leaf, jwt.Hex(report.config["fwid"].(string))) {
		return nil, fault.Refuse("device-mismatch", "the GPU's certificate is for other firmware than its report names")
	}

	// The report does not say whether debugging is off; NVIDIA's reference measurements do.
	result := &evidence.Result{
		Checks: []string{"certificate-chain", "report-signature", "firmware-id"},
		TCB:    &evidence.TCB{},
		Devices: []evidence.Device{{Class: "gpu", Claims: map[string]any{
			"arch": "Hopper", "measurements": report.measurements, "config": report.config,
			"report_data": hex.EncodeToString(report.nonce),
		}}},
	}
	return result, bindNonce(opts, report.nonce, result)
}

func verifyChain(leaf *x509.Certificate, opts evidence.Options) error {
	roots, intermediates := x509.NewCertPool(), x509.NewCertPool()
	for _, root := range opts.TestRoots {
		roots.AddCert(root)
	}
	for _, cert := range opts.Certs[1:] {
		if sum := sha256.Sum256(cert.Raw); len(opts.TestRoots) == 0 && hex.EncodeToString(sum[:]) == rootFingerprint {
			roots.AddCert(cert)
		} else {
			intermediates.AddCert(cert)
		}
	}
	_, err := leaf.Verify(x509.VerifyOptions{
		Roots: roots, Intermediates: intermediates, CurrentTime: opts.Now(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	if err != nil {
		return fault.Refuse(evidence.UntrustedRoot, "the GPU's certificates do not lead to NVIDIA's root: %v", err)
	}
	return nil
}

func certifiesFirmware(leaf *x509.Certificate, id []byte) bool {
	return len(id) == sha512.Size384 && bytes.HasSuffix(evidence.Extension(leaf, firmwareIDExtension), id)
}
