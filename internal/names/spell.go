package names

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"math"
	"strconv"

	"github.com/rvctl/rvctl/internal/trustee"
)

// A Target is the verifier whose claims a value will be compared with.
type Target struct {
	Version trustee.Version
	// TEE is empty where no evidence says which will ask, as in an export.
	TEE string
}

// Spell returns one item of a value as the target's claims have it. A least patch
// level gives an item for each level that it allows. kind and form may be empty.
func (t Target) Spell(name, kind, form string, item any) []any {
	n := Lookup(name)
	if text, isText := item.(string); isText {
		item = t.spellDigest(n, kind, form, text)
	}
	spelling, applies := t.spelling(n)
	if least, isLeast := n.Least(item); isLeast {
		var levels []any
		for level := int(least); level <= math.MaxUint8; level++ {
			levels = append(levels, spelling.Number(uint8(level)))
		}
		return levels
	}
	if number, ok := numberOf(item); ok && applies && (n.Type.Is(Level) || n.Type.Is(Number)) {
		item = spelling.Number(number)
	} else if set, ok := flagOf(item); ok && applies && n.Type.Is(Flag) {
		item = spelling.Flag(set)
	}
	return []any{item}
}

// spelling tells how the claim of an SNP name has numbers, and whether the target has that claim.
func (t Target) spelling(n Name) (s trustee.Spelling, applies bool) {
	switch {
	case n.For(azureSNP):
		return t.Version.AzureSNPSpelling(), t.TEE == "" || t.TEE == azureSNP
	case t.TEE == "maa":
		return trustee.Newest.SNPSpelling(), true
	}
	return t.Version.SNPSpelling(), t.TEE == "" || t.TEE == snp
}

func (t Target) spellDigest(n Name, kind, form, text string) string {
	size, tee := 0, t.TEE
	switch {
	case IsSNPMeasurement(n.Name, kind):
		if size = 48; tee == "" && n.For(azureSNP) {
			tee = azureSNP
		}
	case IsSNPHostData(n.Name, kind, form), tee != "" && (n.Claim == InitData && n.Form == "" || tee == snp && IsInitData(kind)):
		size = 32
	}
	if digest := trustee.Digest(text, size); len(digest) > 0 {
		switch {
		case tee == "" || tee == snp:
			return t.Version.SNPBytes(digest)
		case tee == azureSNP && size == 48:
			return base64.StdEncoding.EncodeToString(digest)
		}
		return hex.EncodeToString(digest)
	}
	if digest, err := hex.DecodeString(text); err == nil && n.Type.Sizes != nil {
		return hex.EncodeToString(digest)
	}
	return text
}

// IsSNPMeasurement reports whether a value is meant as an SNP launch measurement.
func IsSNPMeasurement(name, kind string) bool {
	n := Lookup(name)
	return kind == "snp" || n.Role == Launch && len(n.Uses) == 1 && (n.For(snp) || n.For(azureSNP)) && n.Type.Sizes[0] == 48
}

// IsSNPHostData reports whether a value is meant as SNP's HOST_DATA.
func IsSNPHostData(name, kind, form string) bool {
	return Lookup(name).Form == HostData || kind == "initdata" && form == HostData || kind == "policy" && form != MRConfigID
}

// Listed reports whether the target wants a name's value as a list even if it has one item.
// That is for the release to say, as given, where the name is not well known.
func (t Target) Listed(name string, given bool) bool {
	switch n := Lookup(name); {
	case t.Version.TakesOnlyStrings():
		return true
	case n.Known():
		return !n.Single || t.Version == trustee.Anolis
	}
	return given
}

// Least reads {"min": N} under the name of a patch level.
func (n Name) Least(item any) (level uint8, ok bool) {
	if members, isObject := item.(map[string]any); isObject && len(members) == 1 && n.Type.Is(Level) {
		return numberOf(members["min"])
	}
	return 0, false
}

// Newer reports whether a claim is a higher patch level than an item.
func (n Name) Newer(claim, item any) bool {
	claimed, isNumber := numberOf(claim)
	listed, isListed := numberOf(item)
	return n.Type.Is(Level) && isNumber && isListed && claimed > listed
}

// textOf returns a string or a number as it was written, and "" for any other item.
func textOf(item any) string {
	if number, isNumber := item.(json.Number); isNumber {
		return string(number)
	}
	text, _ := item.(string)
	return text
}

func numberOf(item any) (uint8, bool) {
	n, err := strconv.ParseUint(textOf(item), 10, 8)
	return uint8(n), err == nil
}

func flagOf(item any) (set, ok bool) {
	switch item {
	case true, "true", "1", json.Number("1"):
		return true, true
	case false, "false", "0", json.Number("0"):
		return false, true
	}
	return false, false
}
