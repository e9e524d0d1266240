// Package trustee holds what rvctl knows about Trustee, the Confidential
// Containers attestation service: its versions and their wire formats.
package trustee

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
)

// A Version is a release line of upstream Trustee, or the Anolis fork.
// The zero value is the newest upstream release.
type Version int

// The versions, from the newest back, so that the zero value is the default.
const (
	V021 Version = iota
	V020
	V019
	V018
	V017
	V016
	V015
	V014
	V013
	Anolis

	Newest = V021
)

const newestMinor = 21

// ParseVersion reads "anolis" or an upstream version such as "v0.17", "0.17" or
// "v0.17.1". The empty string is the newest version.
func ParseVersion(s string) (Version, error) {
	name := strings.ToLower(strings.TrimSpace(s))
	switch name {
	case "":
		return Newest, nil
	case "anolis":
		return Anolis, nil
	}
	name = "v" + strings.TrimPrefix(name, "v")
	for v := Newest; v <= V013; v++ {
		patch, hasPatch := strings.CutPrefix(name, v.String()+".")
		if _, err := strconv.ParseUint(patch, 10, 16); name == v.String() || hasPatch && err == nil {
			return v, nil
		}
	}
	return Newest, fmt.Errorf("unknown Trustee version %q: use %s to %s, or %s", s, V013, Newest, Anolis)
}

// String returns the name that ParseVersion reads.
func (v Version) String() string {
	if v == Anolis {
		return "anolis"
	}
	return fmt.Sprintf("v0.%d", newestMinor-int(v))
}

// AtLeast reports whether v is the upstream release first or a later one.
// It is false for Anolis, which forked before all of them.
func (v Version) AtLeast(first Version) bool {
	return v != Anolis && v <= first
}

// SNPBytes spells a byte string, such as the launch measurement, as the snp
// verifier's claims do: hex from v0.18, base64 before that and in Anolis.
func (v Version) SNPBytes(b []byte) string {
	if v.AtLeast(V018) {
		return hex.EncodeToString(b)
	}
	return base64.StdEncoding.EncodeToString(b)
}

// AzureSNPBytes spells the launch measurement as the az-snp-vtpm verifier's
// claims do. No version has followed the snp verifier's move to hex.
func (Version) AzureSNPBytes(b []byte) string {
	return base64.StdEncoding.EncodeToString(b)
}
