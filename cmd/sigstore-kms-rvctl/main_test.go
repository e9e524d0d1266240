package main

import (
	"strings"
	"testing"
)

// No test here may load a key: the cloud libraries then contact metadata addresses and
// cloud hosts. cmd/rvctl tests the program against a real Vault.

func TestProvidersAreRegistered(t *testing.T) {
	if got := strings.Join(schemes(), " "); got != "awskms:// azurekms:// gcpkms:// hashivault:// openbao://" {
		t.Errorf("the schemes are %s; release/kms.go lists them too", got)
	}
}

func TestFullReference(t *testing.T) {
	for _, c := range []struct{ program, given, want string }{
		{"sigstore-kms-rvctl", "hashivault://release", "hashivault://release"},
		{"/usr/bin/sigstore-kms-awskms", "/alias/release", "awskms:///alias/release"},
	} {
		if got, err := fullReference(c.program, c.given); got != c.want || err != nil {
			t.Errorf("%s, asked for %s, loads %q, %v", c.program, c.given, got, err)
		}
	}
	for _, given := range []string{"", "release", "rvctl://hashivault://release"} {
		if _, err := fullReference("sigstore-kms-rvctl", given); err == nil || !strings.Contains(err.Error(), "starts with none of") {
			t.Errorf("%q: %v", given, err)
		}
	}
}
