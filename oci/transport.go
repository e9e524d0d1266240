package oci

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"oras.land/oras-go/v2/registry/remote/retry"

	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/internal/web/allowlist"
)

const (
	insecureVariable = "TRUSTEE_OCI_INSECURE"

	stallTimeout       = 30 * time.Second // without a byte in either direction
	maxIdleConnections = 32               // to one host
	maxRetries         = 2
)

// httpClient is shared, so that many pulls use few connections.
var httpClient = newHTTPClient(stallTimeout)

func newHTTPClient(stall time.Duration) *http.Client {
	dialer := net.Dialer{Timeout: stall}
	base := &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		ForceAttemptHTTP2:      true,
		MaxResponseHeaderBytes: web.MaxHeaderSize,
		MaxIdleConnsPerHost:    maxIdleConnections,
		IdleConnTimeout:        stall / 2,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return stallConn{conn, stall}, nil
		},
	}
	policy := &retry.GenericPolicy{
		Retryable: func(resp *http.Response, err error) (bool, error) {
			if err != nil && os.IsTimeout(err) {
				return false, err // the user has waited long enough
			}
			return retry.DefaultPredicate(resp, err)
		},
		Backoff:  retry.DefaultBackoff,
		MaxWait:  3 * time.Second,
		MaxRetry: maxRetries,
	}
	return &http.Client{Transport: transport{&retry.Transport{Base: base, Policy: func() retry.Policy { return policy }}}}
}

// plainHTTP reports whether a host, with or without a port, is spoken to without TLS.
func plainHTTP(hostPort string) bool {
	if v := os.Getenv(insecureVariable); v == "1" || strings.EqualFold(v, "true") {
		return true
	}
	return web.IsLoopback((&url.URL{Host: hostPort}).Hostname())
}

// A networkError tells a failed connection from a bad answer.
type networkError struct{ error }

func (e networkError) Unwrap() error { return e.error }

// transport marks network failures, and keeps redirects and token services from
// leaving TLS or the hosts that the context allows.
type transport struct{ base http.RoundTripper }

func (t transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if err := allowlist.CheckURL(req.Context(), req.URL); err != nil {
		return nil, err
	}
	if req.URL.Scheme != "https" && !plainHTTP(req.URL.Host) {
		return nil, fmt.Errorf("the registry sent us to %s without TLS; set %s=1 to allow that", req.URL.Host, insecureVariable)
	}
	resp, err := t.base.RoundTrip(req)
	if err != nil {
		return nil, networkError{err}
	}
	resp.Body = networkBody{resp.Body}
	return resp, nil
}

type networkBody struct{ io.ReadCloser }

func (b networkBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = networkError{err}
	}
	return n, err
}

// A stallConn fails when it makes no progress, however long the transfer is.
type stallConn struct {
	net.Conn
	limit time.Duration
}

func (c stallConn) Read(p []byte) (int, error) {
	if err := c.SetDeadline(time.Now().Add(c.limit)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

func (c stallConn) Write(p []byte) (int, error) {
	if err := c.SetDeadline(time.Now().Add(c.limit)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}
