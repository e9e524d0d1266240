package oci

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/web"
)

const (
	insecureVariable = "TRUSTEE_OCI_INSECURE"

	// probeTimeout is for a firewall that drops what comes to port 443.
	probeTimeout = 10 * time.Second
)

var (
	// speaksTLS holds a bool for each host that was probed. A true is never taken back.
	speaksTLS sync.Map
	prober    = transport{newBase(probeTimeout)}
)

// allowsPlain reports whether a host, with or without a port, may be spoken to without TLS.
func allowsPlain(hostPort string) bool {
	if v := os.Getenv(insecureVariable); v == "1" || strings.EqualFold(v, "true") {
		return true
	}
	return web.IsLoopback((&url.URL{Host: hostPort}).Hostname())
}

// plainHTTP reports whether a registry is spoken to without TLS: it must be allowed to, and have no TLS.
func plainHTTP(ctx context.Context, host string) bool {
	if !allowsPlain(host) {
		return false
	}
	if known, ok := speaksTLS.Load(host); ok {
		return known == false
	}
	err := probe(ctx, host)
	switch {
	case err == nil || isFromTLS(err):
		speaksTLS.Store(host, true)
		return false
	case fault.Reason(err) != "" || ctx.Err() != nil: // which says nothing of the host
		return true
	}
	known, _ := speaksTLS.LoadOrStore(host, false)
	return known == false
}

// forgetPlain has the next call probe again, since a registry that failed may come back with TLS.
func forgetPlain(host string) { speaksTLS.CompareAndDelete(host, false) }

// probe asks for the registry's front page over TLS, with no login. Any answer will do.
func probe(ctx context.Context, host string) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+host+"/v2/", http.NoBody)
	if err != nil {
		return err
	}
	req.Close = true
	req.Header.Set("User-Agent", "rvctl")
	resp, err := prober.RoundTrip(req)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

// isFromTLS reports whether a failure shows a server that speaks TLS: by its certificate, or by an alert.
func isFromTLS(err error) bool {
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	op, ok := errors.AsType[*net.OpError](err)
	return badCertificate || ok && op.Op == "remote error" // crypto/tls gives an alert no type
}
