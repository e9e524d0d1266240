package sample_test

import (
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/sample"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/trustee"
)

const document = `{"svn": "1", "report_data": "bm9uY2U=", "measure_register": "00ff"}`

func TestClaimsAndBinding(t *testing.T) {
	for version, want := range map[trustee.Version]map[string]any{
		trustee.Newest: {"svn": "1", "launch_digest": "abcde", "platform_version.minor": 4, "measure_register": nil},
		trustee.Anolis: {"svn": "1", "launch_digest": nil, "measure_register": "00ff"},
	} {
		result, err := sample.Verify([]byte(document), evidence.Options{Trustee: version, ReportData: []byte("nonce"), InitData: []byte{1}})
		if err != nil || !result.FreshnessChecked || result.InitDataChecked {
			t.Fatalf("got %+v, %v", result, err)
		}
		et.WantClaims(t, result.Claims, want)
	}
	_, err := sample.Verify([]byte(document), evidence.Options{ReportData: []byte("nonce\x00")})
	et.WantRefusal(t, err, evidence.ReportDataMismatch)
	_, err = sample.Verify([]byte(`{"SVN": "1"}`), evidence.Options{})
	et.WantBadInput(t, err, "not sample evidence")
}

func FuzzVerify(f *testing.F) {
	f.Add([]byte(document))
	f.Fuzz(func(t *testing.T, data []byte) {
		if result, err := sample.Verify(data, evidence.Options{}); err == nil && len(result.Checks) > 0 {
			t.Errorf("nothing was checked, but the result names %q", result.Checks)
		}
	})
}
