package tdx

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
)

const (
	outOfDate           = "OutOfDate"
	revoked             = "Revoked"
	relaunchAdvised     = "TDRelaunchAdvised"
	configurationNeeded = "ConfigurationNeeded"
)

// statusCodes gives each status that a policy may see its number in Intel's sgx_ql_qv_result_t.
var statusCodes = map[string]int{
	evidence.UpToDate:                     0,
	configurationNeeded:                   0xa001,
	outOfDate:                             0xa002,
	outOfDate + configurationNeeded:       0xa003,
	"SWHardeningNeeded":                   0xa007,
	"ConfigurationAndSWHardeningNeeded":   0xa008,
	relaunchAdvised:                       0xa009,
	relaunchAdvised + configurationNeeded: 0xa00a,
}

// The first bytes of TEE_TCB_SVN.
const (
	svnModule        = 0
	svnModuleVersion = 1 // 0 for modules that have no identity of their own
	svnMicrocode     = 2
)

// A rating joins the levels of the platform, the TDX module and the quoting
// enclave, by the rules of Intel's quote verification library.
type rating struct {
	Status     string
	Advisories []string
	date       time.Time // of the oldest level
	source     *collateral
}

func rate(q *Quote, c *collateral) (*rating, error) {
	svn := q.body["tcb_svn"]
	base, err := firstLevel("the platform", c.tcbInfo.Levels, func(l level) bool { return q.platform.meets(l) && tdxMeets(svn, l) })
	if err != nil {
		return nil, err
	}
	module, err := moduleLevel(q, &c.tcbInfo)
	if err != nil {
		return nil, err
	}
	enclave, err := enclaveLevel(&q.qeReport, &c.qeIdentity)
	if err != nil {
		return nil, err
	}
	r := &rating{Status: base.Status, Advisories: slices.Clone(base.Advisories), date: base.Date, source: c}
	r.join(module)
	r.join(enclave)
	if module != nil && module.Status == outOfDate && enclave.Status == evidence.UpToDate && updatedSinceLaunch(q, &c.tcbInfo) {
		r.Status = strings.Replace(r.Status, outOfDate, relaunchAdvised, 1)
	}
	slices.Sort(r.Advisories)
	r.Advisories = slices.Compact(r.Advisories)
	return r, nil
}

// join lowers the rating by the level of one more part.
func (r *rating) join(part *level) {
	if part == nil {
		return
	}
	r.Advisories = append(r.Advisories, part.Advisories...)
	if part.Date.Before(r.date) {
		r.date = part.Date
	}
	switch {
	case part.Status == evidence.UpToDate:
	case strings.Contains(r.Status, "Configuration"):
		r.Status = outOfDate + configurationNeeded
	default:
		r.Status = outOfDate
	}
}

// firstLevel returns the newest level that a part meets, unless that ends the appraisal.
func firstLevel(part string, levels []level, meets func(level) bool) (*level, error) {
	i := slices.IndexFunc(levels, meets)
	if i < 0 {
		return nil, fault.Refuse(evidence.TCBUnsupported, "%s is below every TCB level in the collateral; its firmware needs an update", part)
	}
	found := &levels[i]
	if found.Status == revoked {
		return nil, fault.Refuse(evidence.TCBRevoked, "Intel has revoked the TCB level of %s", part)
	}
	if _, known := statusCodes[found.Status]; !known {
		return nil, fault.Refuse(evidence.TCBUnsupported, "%s has the unknown TCB status %q", part, found.Status)
	}
	return found, nil
}

func (p *platform) meets(l level) bool {
	for i, have := range p.components {
		if have < l.TCB.SGX[i].SVN {
			return false
		}
	}
	return p.pceSVN >= l.TCB.PCESVN
}

func tdxMeets(svn []byte, l level) bool {
	for i, have := range svn {
		ratedApart := i < svnMicrocode && svn[svnModuleVersion] > 0
		if !ratedApart && int(have) < l.TCB.TDX[i].SVN {
			return false
		}
	}
	return true
}

// module returns the identity of a version of the TDX module, or nil.
func (info *tcbInfo) module(version byte) *identity {
	if version == 0 {
		return &info.Module
	}
	for i, m := range info.Modules {
		if strings.EqualFold(m.ID, fmt.Sprintf("TDX_%02X", version)) {
			return &info.Modules[i].identity
		}
	}
	return nil
}

// moduleLevel returns no level for version 0, which the platform's level covers.
func moduleLevel(q *Quote, info *tcbInfo) (*level, error) {
	svn := q.body["tcb_svn"]
	module := info.module(svn[svnModuleVersion])
	if module == nil || !module.matches(q.body["mrsigner_seam"], q.body["seam_attributes"]) {
		return nil, fault.Refuse(evidence.UntrustedPlatform, "the collateral lists no TDX module of version %d with this signer and these attributes", svn[svnModuleVersion])
	}
	if svn[svnModuleVersion] == 0 {
		return nil, nil
	}
	return firstLevel("the TDX module", module.Levels, func(l level) bool { return int(svn[svnModule]) >= l.TCB.SVN })
}

func enclaveLevel(report *qeReport, want *qeIdentity) (*level, error) {
	miscSelect := binary.BigEndian.AppendUint32(nil, report.miscSelect()) // The identity writes it as a number.
	if !want.matches(report.signer(), report.attributes()) || report.product() != want.Product ||
		!equalUnderMask(miscSelect, want.MiscSelect, want.MiscSelectMask) {
		return nil, fault.Refuse(evidence.UntrustedPlatform, "the quoting enclave is not the one that the collateral describes")
	}
	return firstLevel("the quoting enclave", want.Levels, func(l level) bool { return report.svn() >= l.TCB.SVN })
}

func (id *identity) matches(signer, attributes []byte) bool {
	return bytes.Equal(signer, id.Signer) && equalUnderMask(attributes, id.Attributes, id.AttributesMask)
}

func equalUnderMask(have, want, mask []byte) bool {
	if len(mask) != len(have) {
		return false
	}
	masked := slices.Clone(have)
	for i := range masked {
		masked[i] &= mask[i]
	}
	return bytes.Equal(masked, want)
}

// updatedSinceLaunch reports whether the host has since put the newest TDX
// module under the running guest, and is otherwise current.
func updatedSinceLaunch(q *Quote, info *tcbInfo) bool {
	current := q.body["tee_tcb_svn2"]
	if current == nil {
		return false
	}
	sgx := info.Levels[slices.IndexFunc(info.Levels, q.platform.meets)] // rate has found one
	if strings.HasPrefix(sgx.Status, outOfDate) || sgx.Status == revoked {
		return false
	}
	newest := info.Levels[0].TCB.TDX
	needed := newest[svnModule].SVN
	if version := current[svnModuleVersion]; version > 0 {
		module := info.module(version)
		if module == nil || len(module.Levels) == 0 {
			return false
		}
		needed = module.Levels[0].TCB.SVN
	}
	return int(current[svnModule]) >= needed && int(current[svnMicrocode]) >= newest[svnMicrocode].SVN
}
