package tdx

import (
	"crypto/x509"
	"encoding/asn1"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
)

const oidSGX = "1.2.840.113741.1.13.1"

// The last arc of the items in the SGX extension, from Intel's PCK certificate profile.
const (
	itemPPID          = 1
	itemTCB           = 2
	itemPCEID         = 3
	itemFMSPC         = 4
	itemSGXType       = 5
	itemInstance      = 6
	itemConfiguration = 7

	itemPCESVN = 17 // within the TCB, after the components

	tcbComponents = 16
)

// A platform is what Intel certifies in a PCK certificate.
type platform struct {
	ppid, pceID, fmspc []byte
	components         [tcbComponents]int
	pceSVN             int
	sgxType            asn1.Enumerated

	// Only platforms of several packages have these.
	instance                 []byte
	dynamic, cachedKeys, smt bool
}

func parsePlatform(pck *x509.Certificate) (*platform, error) {
	sgx := parseItems(evidence.Extension(pck, oidSGX))
	p, tcb := &platform{}, parseItems(sgx[itemTCB])
	ok := sgx.read(itemPPID, &p.ppid) && sgx.read(itemPCEID, &p.pceID) && sgx.read(itemFMSPC, &p.fmspc) &&
		sgx.read(itemSGXType, &p.sgxType) && tcb.read(itemPCESVN, &p.pceSVN)
	for i := range p.components {
		ok = ok && tcb.read(i+1, &p.components[i])
	}
	if !ok {
		return nil, fault.Refuse(evidence.BadChain, "certificate %q is not a PCK certificate: it does not describe a platform", pck.Subject.CommonName)
	}
	sgx.read(itemInstance, &p.instance)
	configuration := parseItems(sgx[itemConfiguration])
	for i, flag := range []*bool{&p.dynamic, &p.cachedKeys, &p.smt} {
		configuration.read(i+1, flag)
	}
	return p, nil
}

// items maps the last arc of each OID in a sequence to the DER of its value.
type items map[int][]byte

// parseItems returns no items for what is not such a sequence.
func parseItems(der []byte) items {
	var sequence []struct {
		ID    asn1.ObjectIdentifier
		Value asn1.RawValue
	}
	if _, err := asn1.Unmarshal(der, &sequence); err != nil {
		return nil
	}
	found := items{}
	for _, item := range sequence {
		found[item.ID[len(item.ID)-1]] = item.Value.FullBytes
	}
	return found
}

func (s items) read(arc int, v any) bool {
	_, err := asn1.Unmarshal(s[arc], v)
	return err == nil
}
