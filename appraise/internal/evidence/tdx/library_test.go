package tdx

import (
	"encoding/hex"
	"errors"
	"fmt"
	"testing"

	"github.com/google/go-tdx-guest/abi"
	"github.com/google/go-tdx-guest/pcs"
	pb "github.com/google/go-tdx-guest/proto/tdx"
	"github.com/google/go-tdx-guest/verify"

	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

var version4Samples = []string{"trustee-v4", "gce-cos113-v4", "phala-v4"}

type noNetwork struct{}

func (noNetwork) Get(string) (map[string][]string, []byte, error) {
	return nil, nil, errors.New("tests fetch nothing")
}

func TestClaimsEqualTheLibrarys(t *testing.T) {
	for _, name := range version4Samples {
		raw, opts, _ := sample(t, name)
		parsed, err := abi.QuoteToProto(raw)
		if err != nil {
			t.Fatal(err)
		}
		quote, result, err := VerifyQuote(raw, opts)
		if err != nil {
			t.Fatal(err)
		}
		body, want := parsed.(*pb.QuoteV4).GetTdQuoteBody(), map[string]any{}
		for claim, value := range map[string][]byte{
			"tcb_svn": body.GetTeeTcbSvn(), "mr_seam": body.GetMrSeam(), "mrsigner_seam": body.GetMrSignerSeam(),
			"seam_attributes": body.GetSeamAttributes(), "td_attributes": body.GetTdAttributes(), "xfam": body.GetXfam(),
			"mr_td": body.GetMrTd(), "mr_config_id": body.GetMrConfigId(), "mr_owner": body.GetMrOwner(), "mr_owner_config": body.GetMrOwnerConfig(),
			"rtmr_0": body.GetRtmrs()[0], "rtmr_1": body.GetRtmrs()[1], "rtmr_2": body.GetRtmrs()[2], "rtmr_3": body.GetRtmrs()[3],
			"report_data": body.GetReportData(),
		} {
			want["quote.body."+claim] = hex.EncodeToString(value)
		}
		et.WantClaims(t, result.Claims, want)

		certified, err := pcs.PckCertificateExtensions(quote.pck())
		if err != nil {
			t.Fatal(err)
		}
		p, qe := quote.platform, parsed.(*pb.QuoteV4).GetSignedData().GetCertificationData().GetQeReportCertificationData().GetQeReport()
		ours := fmt.Sprintf("%x %x %d %d %x %d %d", p.fmspc, p.pceID, p.pceSVN, p.components,
			quote.qeReport.signer(), quote.qeReport.product(), quote.qeReport.svn())
		theirs := fmt.Sprintf("%s %s %d %d %x %d %d", certified.FMSPC, certified.PCEID, certified.TCB.PCESvn, certified.TCB.CPUSvnComponents,
			qe.GetMrSigner(), qe.GetIsvProdId(), qe.GetIsvSvn())
		if ours != theirs {
			t.Errorf("%s: we read the platform as %s, and the library as %s", name, ours, theirs)
		}
	}
}

func TestVerdictsEqualTheLibrarys(t *testing.T) {
	for _, name := range version4Samples {
		raw, opts, _ := sample(t, name)
		agree := func(what string, raw []byte, valid bool) {
			_, ours := Verify(raw, opts)
			if theirs := verify.RawTdxQuote(raw, &verify.Options{Getter: noNetwork{}, Now: opts.Time}); (ours == nil) != valid || (theirs == nil) != valid {
				t.Errorf("%s, %s: we say %v, and the library says %v", name, what, ours, theirs)
			}
		}
		agree("as it is", raw, true)
		for part, at := range map[string]int{"body": 200, "signature": 640, "key": 710, "enclave report": 900, "enclave signature": 1160} {
			agree("with a changed "+part, et.Flip(raw, at), false)
		}
		opts.Time = opts.Time.AddDate(8, 0, 0)
		agree("expired", raw, false)
	}
}

// This gap is the first reason for this package. If the library closes it, this test fails.
func TestTheLibraryLacksVersion5(t *testing.T) {
	raw, _, _ := sample(t, "trustee-v5")
	if _, err := abi.QuoteToProto(raw); err == nil {
		t.Error("the library reads version 5")
	}
}
