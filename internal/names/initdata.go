package names

import (
	"bytes"

	"github.com/rvctl/rvctl/internal/format/initdata"
)

// InitData is the claim of every name for init data.
const InitData = "init_data"

// The forms in which evidence binds init data, as the kinds' flag "as" spells them.
const (
	PCR8       = "pcr8"
	HostData   = "hostdata"
	MRConfigID = "mrconfigid"
)

// IsInitData reports whether a kind of measurement gives init data, under whatever name.
func IsInitData(kind string) bool { return kind == "initdata" || kind == "policy" }

// FormOn returns the form in which a kind of guest binds init data, or "" if it binds none.
func FormOn(tee string) string {
	for _, name := range []string{"pcr08", "snp_host_data", "mr_config_id"} {
		if n := Lookup(name); n.For(tee) {
			return n.Form
		}
	}
	return ""
}

// Bound is the digest of init data in one form.
type Bound struct {
	Form  string
	Value []byte
}

// PCR8 returns the value as PCR 8 would hold it, which every form can be brought into.
func (b Bound) PCR8() []byte {
	if b.Form == PCR8 {
		return b.Value
	}
	return initdata.PCR8(initdata.Fit(b.Value, 32))
}

// Admits reports whether a guest's claim binds the same init data, as far as both forms hold it.
func (b Bound) Admits(claim Bound) bool {
	if b.Form == PCR8 || claim.Form == PCR8 || b.Form == HostData {
		return bytes.Equal(b.PCR8(), claim.PCR8())
	}
	return bytes.Equal(initdata.Fit(b.Value, len(claim.Value)), claim.Value)
}
