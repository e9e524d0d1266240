package tdx

import (
	"crypto/ecdsa"
	"crypto/sha512"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/trustee"
)

func (q *Quote) claims(version trustee.Version) map[string]any {
	quote := inHex(q.descriptor)
	quote["header"], quote["body"] = inHex(q.header), inHex(q.body)
	claims := map[string]any{
		"quote":       quote,
		"report_data": hex.EncodeToString(q.ReportData()),
		"init_data":   hex.EncodeToString(q.body["mr_config_id"]),
	}
	if version.TDXClaimsAttributes() {
		bit := func(n int) bool { return binary.LittleEndian.Uint64(q.body["td_attributes"])>>n&1 == 1 }
		claims["td_attributes"] = map[string]any{
			"debug": bit(0), "septve_disable": bit(28), "protection_keys": bit(30), "key_locker": bit(31), "perfmon": bit(63),
		}
	}
	if id := slices.Clone(q.platform.instance); id != nil && version.TDXClaimsInstance() {
		slices.Reverse(id) // Trustee reads it as a little-endian number.
		claims["platform_instance_id"] = hex.EncodeToString(id)
	}
	return claims
}

// TCBClaims returns the claims that rest on collateral. Without it there are
// none, so a policy that asks for a status fails.
func (q *Quote) TCBClaims() map[string]any {
	r, p := q.rating, q.platform
	if r == nil {
		return nil
	}
	firstIssued, lastIssued, expires := r.source.dates()
	advisories := []any{}
	for _, id := range r.Advisories {
		advisories = append(advisories, id)
	}
	claims := map[string]any{
		"tcb_status":                   r.Status,
		"tcb_date":                     printable.Time(r.date),
		"tcb_eval_num":                 numeric(r.source.evaluation()),
		"advisory_ids":                 advisories,
		"collateral_expiration_status": "0", // Expired collateral is refused.
		"earliest_issue_date":          printable.Time(firstIssued),
		"latest_issue_date":            printable.Time(lastIssued),
		"earliest_expiration_date":     printable.Time(expires),
		"platform_provider_id":         hex.EncodeToString(p.ppid),
		"sgx_type":                     p.sgxTypeName(),
	}
	if n := r.source.pckCRL.Number; n != nil {
		claims["pck_crl_num"] = numeric(n)
	}
	if n := r.source.rootCRL.Number; n != nil {
		claims["root_ca_crl_num"] = numeric(n)
	}
	if key, ok := q.root().PublicKey.(*ecdsa.PublicKey); ok {
		if point, err := key.Bytes(); err == nil {
			id := sha512.Sum384(point)
			claims["root_key_id"] = hex.EncodeToString(id[:])
		}
	}
	if p.sgxType > 0 {
		claims["is_dynamic_platform"], claims["is_cached_keys"], claims["is_smt_enabled"] = p.dynamic, p.cachedKeys, p.smt
	}
	return claims
}

// nestedClaims returns Anolis's form of the TCB claims.
func (r *rating) nestedClaims() map[string]any {
	firstIssued, lastIssued, expires := r.source.dates()
	return map[string]any{
		"tcb_status":               r.Status,
		"tcb_status_code":          numeric(statusCodes[r.Status]),
		"tcb_level_date_tag":       numeric(r.date.Unix()),
		"tcb_eval_ref_num":         numeric(r.source.evaluation()),
		"advisory_ids":             strings.Join(r.Advisories, ","),
		"collateral_expired":       false,
		"earliest_issue_date":      numeric(firstIssued.Unix()),
		"latest_issue_date":        numeric(lastIssued.Unix()),
		"earliest_expiration_date": numeric(expires.Unix()),
		"tee_type":                 numeric(teeTypeTDX),
	}
}

func (p *platform) sgxTypeName() string {
	if names := []string{"Standard", "Scalable", "Scalable with Integrity"}; p.sgxType >= 0 && int(p.sgxType) < len(names) {
		return names[p.sgxType]
	}
	return fmt.Sprintf("Unknown (%d)", p.sgxType)
}

func (c *collateral) evaluation() int {
	return min(c.tcbInfo.Evaluation, c.qeIdentity.Evaluation)
}

// dates spans every document, list and certificate that the rating rests on.
func (c *collateral) dates() (firstIssued, lastIssued, expires time.Time) {
	starts := []time.Time{c.tcbInfo.IssueDate, c.qeIdentity.IssueDate, c.rootCRL.ThisUpdate, c.pckCRL.ThisUpdate}
	ends := []time.Time{c.tcbInfo.NextUpdate, c.qeIdentity.NextUpdate, c.rootCRL.NextUpdate, c.pckCRL.NextUpdate}
	for _, cert := range c.certs {
		starts, ends = append(starts, cert.NotBefore), append(ends, cert.NotAfter)
	}
	return slices.MinFunc(starts, time.Time.Compare), slices.MaxFunc(starts, time.Time.Compare), slices.MinFunc(ends, time.Time.Compare)
}

func inHex(fields map[string][]byte) map[string]any {
	claims := make(map[string]any, len(fields))
	for name, value := range fields {
		claims[name] = hex.EncodeToString(value)
	}
	return claims
}

// numeric turns an integer of any type into a claim.
func numeric(n any) json.Number { return json.Number(fmt.Sprint(n)) }
