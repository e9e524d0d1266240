package nvidia

import (
	"bytes"
	"crypto/sha512"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"strings"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
)

// rootFingerprint is the SHA-256 of the certificate "NVIDIA Device Identity CA".
const rootFingerprint = "102bf659d5419614c9d8e6aecebc80454eb26b1df6a769ac720b9a690b167b48"

// These extensions hold the hash of the firmware that has the key: Hopper's at its end, and Blackwell's in a list.
const (
	firmwareIDExtension = "2.23.133.5.4.1"
	tcbInfoExtension    = "2.23.133.5.4.1.1"
)

// The architectures, as Trustee spells them.
const (
	hopper    = "Hopper"
	blackwell = "Blackwell"
	nvSwitch  = "LS10"
)

// model is the name of the certificate of the chip itself, such as "GH100 A01 GSP BROM".
func model(chain []*x509.Certificate) string { return chain[min(1, len(chain)-1)].Subject.CommonName }

// architecture goes by the certificates, because nobody signs the "arch" of the evidence.
func architecture(chain []*x509.Certificate) (string, error) {
	switch name := model(chain); {
	case strings.HasPrefix(name, "GH100 "):
		return hopper, nil
	case strings.HasPrefix(name, "GB"):
		return blackwell, nil
	case strings.HasPrefix(name, "LS_10 "):
		return nvSwitch, nil
	default:
		return "", fmt.Errorf("the device is a %.60q, and only the reports of Hopper, Blackwell and LS10 are read; appraise the token of NVIDIA's service instead", name)
	}
}

func certifiesFirmware(leaf *x509.Certificate, id []byte) bool {
	if len(id) != sha512.Size384 {
		return false
	}
	if info := evidence.Extension(leaf, tcbInfoExtension); info != nil {
		return bytes.Equal(firstFirmwareID(info), id)
	}
	return bytes.HasSuffix(evidence.Extension(leaf, firmwareIDExtension), id)
}

// firstFirmwareID reads TCG's DiceTcbInfo, whose member [6] lists the IDs. It returns nil if there is none.
func firstFirmwareID(info []byte) []byte {
	var members []asn1.RawValue
	if _, err := asn1.Unmarshal(info, &members); err != nil {
		return nil
	}
	for _, member := range members {
		var first struct {
			Algorithm asn1.ObjectIdentifier
			Digest    []byte
		}
		if member.Class == asn1.ClassContextSpecific && member.Tag == 6 {
			if _, err := asn1.Unmarshal(member.Bytes, &first); err == nil {
				return first.Digest
			}
		}
	}
	return nil
}
