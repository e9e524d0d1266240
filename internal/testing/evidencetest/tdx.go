package evidencetest

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const (
	fmspc       = "b0c06f000000"
	intelVendor = "939a7233f79c4ca9940a0db3957f0607"
	qeSigner    = "dc9e2a7c6f948f17474e34a7fc43ed030f7c1563f1babddf6340c82e0e54a8c5"
)

// An Event is an entry of a TDX event log. Index 1 to 4 is RTMR 0 to 3.
type Event struct {
	Index, Type uint32
	Data        []byte
	Digest      []byte // if nil, SHA-384 of Data
}

func (e Event) digest() []byte {
	if e.Digest != nil {
		return e.Digest
	}
	sum := sha512.Sum384(e.Data)
	return sum[:]
}

// DirectBoot returns the events of a guest that QEMU and a recent OVMF started from
// a kernel and load options with these digests, and from this initrd.
func DirectBoot(kernel, options, initrd []byte) []Event {
	const separator, tag, application, action = 4, 6, 0x80000003, 0x80000007
	tagged := func(text string) []byte { return slices.Concat(le32(0), le32(len(text)), []byte(text)) }
	return []Event{
		{Index: 1, Type: separator, Data: make([]byte, 4)},
		{Index: 2, Type: application, Digest: kernel},
		{Index: 2, Type: action, Data: []byte("Calling EFI Application from Boot Option")},
		{Index: 2, Type: separator, Data: make([]byte, 4)},
		{Index: 3, Type: tag, Data: tagged("LOADED_IMAGE::LoadOptions"), Digest: options},
		{Index: 3, Type: tag, Data: tagged("Linux initrd"), Digest: Event{Data: initrd}.digest()},
		{Index: 2, Type: action, Data: []byte("Exit Boot Services Invocation")},
		{Index: 2, Type: action, Data: []byte("Exit Boot Services Returned with Success")},
	}
}

// Intel stands in for Intel's certification service and one platform. As
// [NewIntel] returns it, the platform is up to date; tests change the fields.
type Intel struct {
	Root, CA, PCK, TCBSigner Authority

	Version  uint16 // of quotes: 4 or 5
	TCBSVN   []byte // TEE_TCB_SVN: module SVN, module version, microcode
	TCBSVN2  []byte // TEE_TCB_SVN_2, in version 5
	QEReport []byte // the quoting enclave's report, less its report data
	RTMR3    []byte // if not nil, replaces the replayed value

	TCBInfo, QEIdentity string // the JSON that Collateral signs
	Revoked             []*x509.Certificate
}

// NewIntel returns a platform whose SGX components are all at 5, with PCE SVN 13.
// Its collateral rates TDX microcode 3 and module SVN 6 as UpToDate, 2 and 4 as OutOfDate.
func NewIntel(t testing.TB) *Intel {
	t.Helper()
	i := &Intel{Version: 4, TCBSVN: []byte{6, 1, 3}, TCBSVN2: []byte{6, 1, 3}, QEReport: make([]byte, 320)}
	i.Root = Authority{}.issue("Intel SGX Root CA", testkit.NewP256(), true)
	i.CA = i.Root.issue("Intel SGX PCK Platform CA", testkit.NewP256(), true)
	i.PCK = i.CA.issue("Intel SGX PCK Certificate", testkit.NewP256(), false, sgxExtension())
	i.TCBSigner = i.Root.issue("Intel SGX TCB Signing", testkit.NewP256(), false)
	i.QEReport[48], i.QEReport[256], i.QEReport[258] = 0x15, 2, 4 // attributes, product, SVN
	copy(i.QEReport[128:], fromHex(qeSigner))

	components := func(svns ...int) string {
		list := make([]object, 16)
		for n := range list {
			list[n] = object{"svn": svns[min(n, len(svns)-1)]}
		}
		return string(toJSON(list))
	}
	fill := strings.NewReplacer(
		"DATES", `"issueDate":"`+NotBefore.Format(time.RFC3339)+`","nextUpdate":"`+NotAfter.Format(time.RFC3339)+`","tcbEvaluationDataNumber":17`,
		"MODULE", `"mrsigner":"`+strings.Repeat("00", 48)+`","attributes":"0000000000000000","attributesMask":"FFFFFFFFFFFFFFFF"`,
		"SGX", `"sgxtcbcomponents":`+components(5)+`,"pcesvn":13`,
		"NEW", components(5, 0, 3, 0), "OLD", components(3, 0, 2, 0), "\n", "", "\t", "")
	i.TCBInfo = fill.Replace(`{"id":"TDX","version":3,DATES,"fmspc":"B0C06F000000","pceId":"0000","tcbType":0,"tdxModule":{MODULE},
		"tdxModuleIdentities":[{"id":"TDX_01",MODULE,"tcbLevels":[
			{"tcb":{"isvsvn":6},"tcbDate":"2019-11-13T00:00:00Z","tcbStatus":"UpToDate"},
			{"tcb":{"isvsvn":4},"tcbDate":"2019-02-13T00:00:00Z","tcbStatus":"OutOfDate","advisoryIDs":["TEST-SA-2"]}]}],
		"tcbLevels":[
			{"tcb":{SGX,"tdxtcbcomponents":NEW},"tcbDate":"2019-11-12T00:00:00Z","tcbStatus":"UpToDate"},
			{"tcb":{SGX,"tdxtcbcomponents":OLD},"tcbDate":"2019-03-13T00:00:00Z","tcbStatus":"OutOfDate","advisoryIDs":["TEST-SA-1"]}]}`)
	i.QEIdentity = fill.Replace(`{"id":"TD_QE","version":2,DATES,"miscselect":"00000000","miscselectMask":"FFFFFFFF",
		"attributes":"11000000000000000000000000000000","attributesMask":"FBFFFFFFFFFFFFFF0000000000000000",
		"mrsigner":"` + strings.ToUpper(qeSigner) + `","isvprodid":2,"tcbLevels":[
			{"tcb":{"isvsvn":4},"tcbDate":"2019-11-13T00:00:00Z","tcbStatus":"UpToDate"},
			{"tcb":{"isvsvn":2},"tcbDate":"2019-01-13T00:00:00Z","tcbStatus":"OutOfDate","advisoryIDs":["TEST-SA-3"]}]}`)
	return i
}

func sgxExtension() pkix.Extension {
	type item struct {
		ID    asn1.ObjectIdentifier
		Value any
	}
	oid := func(tail ...int) asn1.ObjectIdentifier {
		return append(asn1.ObjectIdentifier{1, 2, 840, 113741, 1, 13, 1}, tail...)
	}
	var tcb []item
	for n := 1; n <= 16; n++ {
		tcb = append(tcb, item{oid(2, n), 5})
	}
	tcb = append(tcb, item{oid(2, 17), 13}, item{oid(2, 18), bytes.Repeat([]byte{5}, 16)})
	return pkix.Extension{Id: oid(), Value: toDER([]item{
		{oid(1), bytes.Repeat([]byte{0xd1}, 16)},
		{oid(2), tcb},
		{oid(3), []byte{0, 0}},
		{oid(4), fromHex(fmspc)},
		{oid(5), asn1.Enumerated(1)},
		{oid(6), fromHex("000102030405060708090a0b0c0d0e0f")},
		{oid(7), []item{{oid(7, 1), true}, {oid(7, 2), false}, {oid(7, 3), true}}},
	})}
}

// Roots returns the value for evidence.Options.TestRoots.
func (i *Intel) Roots() []*x509.Certificate { return []*x509.Certificate{i.Root.Cert} }

// Quote returns a raw quote.
func (i *Intel) Quote(g Guest) []byte {
	header := slices.Concat(le16(int(i.Version)), le16(2), le32(0x81), le32(0), fromHex(intelVendor), make([]byte, 20))
	body := make([]byte, 584)
	copy(body[:16], i.TCBSVN)
	body[123] = 0x10 // SEPT_VE_DISABLE
	if g.Debug {
		body[120] = 1
	}
	if g.Migratable {
		body[123] |= 0x20
	}
	copy(body[128:], []byte{0xe7, 0x02, 0x06}) // XFAM
	copy(body[136:184], g.Measurement)
	copy(body[184:232], g.HostData)
	for _, e := range g.Events {
		if e.Index > 0 && e.Type != 3 {
			rtmr := body[280+48*e.Index:][:48]
			sum := sha512.Sum384(slices.Concat(rtmr, e.digest()))
			copy(rtmr, sum[:])
		}
	}
	copy(body[472:520], i.RTMR3)
	copy(body[520:], g.ReportData)
	if i.Version == 5 {
		body = slices.Concat(body, make([]byte, 64))
		copy(body[584:600], i.TCBSVN2)
		header = slices.Concat(header, le16(3), le32(len(body)))
	}

	key := testkit.NewP256()
	point := testkit.Must(key.PublicKey.Bytes())
	authData := bytes.Repeat([]byte{0xad}, 32)
	binding := sha256.Sum256(slices.Concat(point[1:], authData))
	qeReport := slices.Concat(i.QEReport, binding[:], make([]byte, 32))
	chain := append(PEM(i.PCK.Cert, i.CA.Cert, i.Root.Cert), 0)
	qe := slices.Concat(qeReport, signP256(i.PCK.Key, qeReport), le16(len(authData)), authData, le16(5), le32(len(chain)), chain)
	signature := slices.Concat(signP256(key, slices.Concat(header, body)), point[1:], le16(6), le32(len(qe)), qe)
	return slices.Concat(header, body, le32(len(signature)), signature)
}

// Evidence returns a quote, and its log if the guest has events, as Trustee's JSON.
func (i *Intel) Evidence(g Guest) []byte {
	var log []byte
	if len(g.Events) > 0 {
		log = EventLog(g.Events)
	}
	return toJSON(object{"quote": i.Quote(g), "cc_eventlog": log})
}

// EventLog returns the events as the padded data of a CCEL table.
func EventLog(events []Event) []byte { return eventLog(events, 0x0c, sha512.Size384) }

func eventLog(events []Event, algorithm, size int) []byte {
	spec := slices.Concat([]byte("Spec ID Event03\x00"), le32(0), []byte{0, 2, 0, 2}, le32(1), le16(algorithm), le16(size), []byte{0})
	log := slices.Concat(le32(1), le32(3), make([]byte, 20), le32(len(spec)), spec)
	for _, e := range events {
		log = slices.Concat(log, le32(int(e.Index)), le32(int(e.Type)), le32(1), le16(algorithm), e.digest(), le32(len(e.Data)), e.Data)
	}
	return append(log, bytes.Repeat([]byte{0xff}, 32)...)
}

// Collateral returns the value for evidence.Options.Collateral.
func (i *Intel) Collateral() []byte {
	chain := string(PEM(i.TCBSigner.Cert, i.Root.Cert))
	return toJSON(object{
		"root_ca_crl":              hex.EncodeToString(i.Root.CRL(NotAfter, i.Revoked...).Raw),
		"pck_crl":                  hex.EncodeToString(i.CA.CRL(NotAfter, i.Revoked...).Raw),
		"pck_crl_issuer_chain":     string(PEM(i.CA.Cert, i.Root.Cert)),
		"tcb_info":                 i.TCBInfo,
		"tcb_info_signature":       hex.EncodeToString(signP256(i.TCBSigner.Key, []byte(i.TCBInfo))),
		"tcb_info_issuer_chain":    chain,
		"qe_identity":              i.QEIdentity,
		"qe_identity_signature":    hex.EncodeToString(signP256(i.TCBSigner.Key, []byte(i.QEIdentity))),
		"qe_identity_issuer_chain": chain,
	})
}

func signP256(key crypto.Signer, message []byte) []byte {
	digest := sha256.Sum256(message)
	return signECDSA(key, digest[:])
}

func le16(n int) []byte { return binary.LittleEndian.AppendUint16(nil, uint16(n)) }
func le32(n int) []byte { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }

func fromHex(text string) []byte { return testkit.Must(hex.DecodeString(text)) }
