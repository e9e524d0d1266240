package tdx

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	intel "github.com/google/go-tdx-guest/testing"
	"github.com/google/go-tdx-guest/testing/testdata"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

type folder map[string]string

// with returns a changed copy. An empty text removes the file.
func (f folder) with(changes folder) folder {
	f = maps.Clone(f)
	maps.Copy(f, changes)
	maps.DeleteFunc(f, func(_, text string) bool { return text == "" })
	return f
}

func (f folder) read(t *testing.T) ([]byte, error) {
	t.Helper()
	dir := t.TempDir()
	for name, text := range f {
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return pki.ReadCollateral(dir)
}

func headersOf(headers map[string][]string) string {
	text := "HTTP/1.1 200 OK\r\n"
	for name, values := range headers {
		text += name + ": " + values[0] + "\r\n"
	}
	return text + "\r\n"
}

// go-tdx-guest has recorded these replies of Intel's service, and a quote that they are for.
func TestCollateralAsIntelServesIt(t *testing.T) {
	tcbHeaders, tcb, qe := headersOf(intel.TcbInfoHeader), string(testdata.TcbInfoBody), string(testdata.QeIdentityBody)
	replies := folder{
		"tcb":     tcbHeaders + tcb,
		"qe":      headersOf(intel.QeIdentityHeader) + qe,
		"pckcrl":  headersOf(intel.PckCrlHeader) + string(testdata.PckCrlBody),
		"rootcrl": string(testdata.RootCrlBody),
	}
	now := time.Date(2023, 7, 1, 1, 0, 0, 0, time.UTC)
	quote, _, err := VerifyQuote(testdata.RawQuote, evidence.Options{Time: now})
	testkit.Check(t, err)
	check := func(f folder, at time.Time) error {
		joined, err := f.read(t)
		if err == nil {
			_, err = verifyCollateral(joined, quote, at)
		}
		return err
	}

	var indented bytes.Buffer
	testkit.Check(t, json.Indent(&indented, testdata.TcbInfoBody, "", "  "))
	chain := intel.TcbInfoHeader["Tcb-Info-Issuer-Chain"][0]
	for name, changes := range map[string]folder{
		"curl -i":          nil,
		"curl -D and -o":   {"tcb": tcb, "tcb.headers": tcbHeaders},
		"through a proxy":  {"tcb": "HTTP/1.1 200 Connection established\r\n\r\n" + replies["tcb"]},
		"through jq":       {"tcb": indented.String()},
		"an encoded chain": {"tcb": tcb, "qe": qe, "chain": chain},
		"a chain in PEM":   {"tcb": tcb, "qe": qe, "chain": testkit.Must(url.PathUnescape(chain))},
		"a list in hex":    {"rootcrl": hex.EncodeToString(testdata.RootCrlBody)},
		"a list in PEM":    {"pckcrl": string(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: testdata.PckCrlBody}))},
		"a copy":           {"tcb2": tcb, ".hidden": "x"},
	} {
		if err := check(replies.with(changes), now); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}

	et.WantRefusal(t, check(replies, now.AddDate(1, 0, 0)), evidence.CollateralExpired)
	forger := et.NewIntel(t)
	forged := et.Members(t, forger.Collateral())
	for _, changes := range []folder{
		{"tcb": strings.Replace(replies["tcb"], "OutOfDate", "UpToDate", 1)},
		{"qe": strings.Replace(replies["qe"], `"isvsvn":4`, `"isvsvn":0`, 1)},
		{"rootcrl": forged.Text("root_ca_crl")},
		{"pckcrl": forged.Text("pck_crl")},
		{"tcb": fmt.Sprintf("TCB-Info-Issuer-Chain: %s\n\n"+`{"tcbInfo":%s,"signature":%q}`,
			url.PathEscape(forged.Text("tcb_info_issuer_chain")), forger.TCBInfo, forged.Text("tcb_info_signature"))},
	} {
		et.WantRefusal(t, check(replies.with(changes), now), evidence.BadCollateral)
	}

	for want, changes := range map[string]folder{
		"collateral: the TCB info (":          {"tcb": ""},
		"collateral: the QE identity (":       {"qe": ""},
		"collateral: the issuer chain (":      {"tcb": tcb, "qe": qe},
		"revocation list of a PCK CA (":       {"pckcrl": ""},
		"revocation list of the root CA (":    {"rootcrl": ""},
		"root CA, and so does":                {"rootcrl2": forged.Text("root_ca_crl")},
		"tcb: is a reply with the status 404": {"tcb": "HTTP/2 404\r\n\r\n"},
		"notes: is no TCB info":               {"notes": "fetched on Monday"},
	} {
		if err := check(replies.with(changes), now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
