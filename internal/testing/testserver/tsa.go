package testserver

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/digitorus/timestamp"
	trustroot "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const maxRequestSize = 64 << 10

var (
	oidExtendedKeyUsage = asn1.ObjectIdentifier{2, 5, 29, 37}
	oidTimeStamping     = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 8}
	oidExamplePolicy    = asn1.ObjectIdentifier{2, 999, 1}
)

// A TimestampAuthority is timestamp-server v2.1.3, behind a front that can lie about the time.
type TimestampAuthority struct {
	URL         string // the whole URL to post to
	TrustedRoot string // path of a trusted_root.json for this authority

	real   http.Handler
	signer certified
	skew   atomic.Int64
}

// TSA starts a timestamp authority.
func TSA(t testing.TB) *TimestampAuthority {
	t.Helper()
	// RFC 3161 wants this extension critical, which crypto/x509 does not make it.
	usage := testkit.Must(asn1.Marshal([]asn1.ObjectIdentifier{oidTimeStamping}))
	root := newCertified(nil, "timestamp root", caTemplate())
	a := &TimestampAuthority{signer: newCertified(&root, "timestamp signer", &x509.Certificate{
		KeyUsage:        x509.KeyUsageDigitalSignature,
		ExtraExtensions: []pkix.Extension{{Id: oidExtendedKeyUsage, Critical: true, Value: usage}},
	})}
	server := startAuthority(t, "timestamp", "/ping", []certified{a.signer, root})
	a.real = httputil.NewSingleHostReverseProxy(testkit.Must(url.Parse(server)))
	a.URL = serve(t, "POST /api/v1/timestamp", a.stamp) + "/api/v1/timestamp"
	a.TrustedRoot = writeTrustedRoot(t, &trustroot.TrustedRoot{
		TimestampAuthorities: []*trustroot.CertificateAuthority{authority(a.URL, a.signer, root)},
	})
	return a
}

// Skew sets the authority's clock ahead by d, or back if d is negative.
func (a *TimestampAuthority) Skew(d time.Duration) { a.skew.Store(int64(d)) }

func (a *TimestampAuthority) stamp(w http.ResponseWriter, r *http.Request) error {
	if a.skew.Load() == 0 {
		a.real.ServeHTTP(w, r)
		return nil
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return err
	}
	request, err := timestamp.ParseRequest(body)
	if err != nil {
		return err
	}
	stamp := timestamp.Timestamp{
		HashAlgorithm:     request.HashAlgorithm,
		HashedMessage:     request.HashedMessage,
		Nonce:             request.Nonce,
		AddTSACertificate: request.Certificates,
		Time:              time.Now().Add(time.Duration(a.skew.Load())).UTC(),
		Policy:            oidExamplePolicy,
	}
	reply, err := stamp.CreateResponseWithOpts(a.signer.cert, a.signer.key, crypto.SHA256)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/timestamp-reply")
	_, err = w.Write(reply)
	return err
}

// serve answers one route until the test ends, with status 400 for an error,
// and returns the server's URL.
func serve(t testing.TB, route string, handle func(http.ResponseWriter, *http.Request) error) string {
	mux := http.NewServeMux()
	mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
		if err := handle(w, r); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
		}
	})
	server := httptest.NewServer(http.MaxBytesHandler(mux, maxRequestSize))
	t.Cleanup(server.Close)
	return server.URL
}

// serveFolder serves the files in dir until the test ends, and returns the server's URL.
func serveFolder(t testing.TB, dir string) string {
	server := httptest.NewServer(http.FileServer(http.Dir(dir)))
	t.Cleanup(server.Close)
	return server.URL
}
