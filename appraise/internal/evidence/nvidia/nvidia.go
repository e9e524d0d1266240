// Package nvidia verifies evidence about NVIDIA's GPUs and switches: the detached
// EAT of NVIDIA's attestation service, or the devices' own reports.
package nvidia

import (
	"bytes"
	"fmt"
	"regexp"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/input"
)

const (
	maxDevices = 64
	nonceSize  = 32
)

var listOfObjects = regexp.MustCompile(`^\[\s*\{`)

// Verify is an [evidence.Verifier] whose result has Devices, and at least one.
// As in Trustee, init data is not checked.
func Verify(data []byte, opts evidence.Options) (*evidence.Result, error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	switch text = bytes.TrimSpace(text); {
	case listOfObjects.Match(text):
		return verifyToolList(text, opts)
	case bytes.HasPrefix(text, []byte("[")):
		return verifyEAT(text, opts)
	case bytes.HasPrefix(text, []byte("{")):
		return verifyTrusteeList(text, opts)
	}
	return verifyBareReport(string(text), opts)
}

func checkCount(n int) error {
	if n == 0 || n > maxDevices {
		return fmt.Errorf("the evidence has %d devices, and must have from 1 to %d", n, maxDevices)
	}
	return nil
}
