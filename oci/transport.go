package oci

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"oras.land/oras-go/v2/registry/remote/retry"

	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/internal/web/allowlist"
)

const (
	stallTimeout       = 30 * time.Second // without a byte in either direction
	maxIdleConnections = 32               // to one host
	maxRetries         = 2
)

// sharedTransport lets many pulls use few connections.
var sharedTransport = newTransport(newBase(stallTimeout))

func newBase(stall time.Duration) http.RoundTripper {
	dialer := net.Dialer{Timeout: stall}
	return web.CheckSetup(&http.Transport{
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
	})
}

func newTransport(base http.RoundTripper) http.RoundTripper {
	policy := &retry.GenericPolicy{
		Retryable: func(resp *http.Response, err error) (bool, error) {
			if err != nil && os.IsTimeout(err) {
				return false, err // the user has waited long enough
			}
			if err == nil && resp.StatusCode == http.StatusTooManyRequests {
				return false, nil // which is for throttled
			}
			return retry.DefaultPredicate(resp, err)
		},
		Backoff:  retry.DefaultBackoff,
		MaxWait:  3 * time.Second,
		MaxRetry: maxRetries,
	}
	return transport{throttled{&retry.Transport{Base: base, Policy: func() retry.Policy { return policy }}}}
}

// throttled sends a request again for as long as a 429 is worth waiting out.
type throttled struct{ base http.RoundTripper }

func (t throttled) RoundTrip(req *http.Request) (*http.Response, error) {
	var throttle web.Throttle
	for {
		resp, err := t.base.RoundTrip(req)
		hasBody := req.Body != nil && req.Body != http.NoBody
		if err != nil || resp.StatusCode != http.StatusTooManyRequests || hasBody && req.GetBody == nil {
			return resp, err
		}
		keepErrorBody(resp) // the connection would stall during the wait
		if !throttle.Wait(req.Context(), resp.Header) {
			if err := req.Context().Err(); err != nil {
				return nil, err
			}
			return resp, nil
		}
		if hasBody {
			req = req.Clone(req.Context())
			if req.Body, err = req.GetBody(); err != nil {
				return nil, err
			}
		}
	}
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
	if req.URL.Scheme != "https" && !allowsPlain(req.URL.Host) {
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
