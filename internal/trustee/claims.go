package trustee

import (
	"encoding/json"
	"strconv"
)

// A Spelling is how a verifier writes numbers and flags in its claims. It
// matters because Rego finds 1, "1" and true all different.
type Spelling int

const (
	native     Spelling = iota // 3 and true
	textWords                  // "3" and "true"
	textDigits                 // "3" and "1"
)

// Number spells n.
func (s Spelling) Number(n uint8) any {
	text := strconv.Itoa(int(n))
	if s == native {
		return json.Number(text)
	}
	return text
}

// Flag spells set.
func (s Spelling) Flag(set bool) any {
	switch {
	case s == native:
		return set
	case s == textWords:
		return strconv.FormatBool(set)
	case set:
		return "1"
	default:
		return "0"
	}
}

// SNPSpelling returns the spelling of the snp verifier.
func (v Version) SNPSpelling() Spelling {
	if v.AtLeast(V014) {
		return native
	}
	return textDigits
}

// AzureSNPSpelling returns the spelling of the az-snp-vtpm verifier.
func (v Version) AzureSNPSpelling() Spelling {
	if v.AtLeast(V015) {
		return textWords
	}
	return textDigits
}

// SNPClaimsBindings reports whether snp claims include report_data and init_data.
func (v Version) SNPClaimsBindings() bool { return v != Anolis }

// TDXClaimsAttributes reports whether tdx claims spell out the bits of td_attributes.
func (v Version) TDXClaimsAttributes() bool { return v != Anolis }

// TDXClaimsInstance reports whether tdx claims include platform_instance_id.
func (v Version) TDXClaimsInstance() bool { return v.AtLeast(V020) }

// TDXSummarisesLog reports whether an event log becomes the few digests of the
// claim ccel, rather than the list uefi_event_logs.
func (v Version) TDXSummarisesLog() bool { return v == V013 }

// TDXNestsTCB reports whether the tdx verifier puts its TCB claims under tcb_verification.
func (v Version) TDXNestsTCB() bool { return v == Anolis }

// TPMClaimsBanks reports whether tpm claims are named like pcrs.SHA256.7, rather than pcr07.
func (v Version) TPMClaimsBanks() bool { return v == Anolis }
