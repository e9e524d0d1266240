// Package web makes HTTP requests to servers that the user named. Replies are
// bounded in size and time, and a redirect cannot lead to another host.
package web

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/web/allowlist"
)

// MaxHeaderSize bounds the headers of a reply. Go's own bound of 10 MiB takes seconds and 200 MiB to reach.
const MaxHeaderSize = 256 << 10

const (
	maxAttempts  = 5
	firstBackoff = 200 * time.Millisecond
	maxBackoff   = 10 * time.Second
	maxRedirects = 5

	// A read is given up within 30 s in all, so that a dead log is soon told from a slow one.
	readPatience = 25 * time.Second
	// Rekor v2 answers an upload only at its next checkpoint, which may take 20 s.
	writePatience = 2 * time.Minute
)

var client = &http.Client{Transport: CheckSetup(newTransport()), CheckRedirect: stayOnHost}

func newTransport() *http.Transport {
	t := http.DefaultTransport.(*http.Transport).Clone()
	t.MaxIdleConnsPerHost = 16
	t.MaxResponseHeaderBytes = MaxHeaderSize
	return t
}

var (
	errLeftHost     = errors.New("redirects to another host, or away from TLS; if you trust that address, name it yourself")
	errRedirectLoop = fmt.Errorf("redirects more than %d times", maxRedirects)
)

func stayOnHost(next *http.Request, via []*http.Request) error {
	first := via[0].URL
	if len(via) > maxRedirects {
		return errRedirectLoop
	}
	if next.URL.Hostname() != first.Hostname() || first.Scheme == "https" && next.URL.Scheme != "https" {
		return errLeftHost
	}
	return allowlist.CheckURL(next.Context(), next.URL)
}

// BaseURL checks that s is an HTTP URL, and returns it without a final slash.
func BaseURL(s string) (string, error) {
	u, err := url.Parse(s)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return "", fmt.Errorf("%q is not a URL that starts with https:// or http://", Redact(s))
	}
	return strings.TrimRight(s, "/"), nil
}

// IsLoopback reports whether a host, without its port, is this machine. Only true
// loopback counts: "localhost.example" does not.
func IsLoopback(host string) bool {
	address, _ := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || address.IsLoopback()
}

// Redact returns a URL without its user name and password, to be shown or stored.
func Redact(s string) string {
	if u, err := url.Parse(s); err == nil && u.User != nil {
		u.User = nil
		return u.String()
	}
	return s
}

// A Reply is a server's whole answer.
type Reply struct {
	URL    string
	Status int
	Header http.Header
	Body   []byte
}

// Err describes a reply that the caller did not expect.
func (r *Reply) Err() error {
	const excerpt = 200
	body := bytes.TrimSpace(r.Body[:min(len(r.Body), excerpt)])
	err := fmt.Errorf("%s answered %d %s", r.URL, r.Status, http.StatusText(r.Status))
	// The start of a web page is only markup.
	if len(body) > 0 && !strings.HasPrefix(http.DetectContentType(body), "text/html") {
		err = fmt.Errorf("%w: %s", err, printable.Line(string(body)))
	}
	if r.transient() {
		return fault.Unfinished(err)
	}
	return err
}

func (r *Reply) transient() bool {
	return r.Status == http.StatusTooManyRequests || r.Status == http.StatusRequestTimeout ||
		r.Status >= 500 && r.Status != http.StatusNotImplemented
}

// Get fetches a URL. Like [Post], it tries again after a network failure or 5xx,
// waits out a 429, and marks the last such failure as unfinished.
// Any other status is the caller's to judge.
func Get(ctx context.Context, url string, header http.Header) (*Reply, error) {
	return retry(ctx, readPatience, http.MethodGet, url, header, nil)
}

// Post sends JSON that is safe to send twice.
func Post(ctx context.Context, url string, body []byte) (*Reply, error) {
	return retry(ctx, writePatience, http.MethodPost, url, http.Header{"Content-Type": {"application/json"}}, body)
}

// WithPatience returns a context whose requests fail after a time, with an error that states it.
func WithPatience(parent context.Context, patience time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(parent, patience, fmt.Errorf("no whole answer within the limit of %g seconds", patience.Seconds()))
}

// retry gives a request its whole patience again after each 429, since that server is alive.
func retry(ctx context.Context, patience time.Duration, method, url string, header http.Header, body []byte) (*Reply, error) {
	var throttle Throttle
	for {
		reply, err := retryFailures(ctx, patience, method, url, header, body)
		if err != nil || reply.Status != http.StatusTooManyRequests {
			return reply, err
		}
		if !throttle.Wait(ctx, reply.Header) {
			return nil, cmp.Or(ctx.Err(), Throttled(reply.Err()))
		}
	}
}

func retryFailures(parent context.Context, patience time.Duration, method, url string, header http.Header, body []byte) (*Reply, error) {
	ctx, cancel := WithPatience(parent, patience)
	defer cancel()
	backoff := firstBackoff
	for attempt := 1; ; attempt++ {
		reply, err := once(ctx, method, url, header, body)
		switch {
		case parent.Err() != nil:
			return nil, parent.Err()
		case isLasting(err):
			return nil, err
		case err == nil && (!reply.transient() || reply.Status == http.StatusTooManyRequests):
			return reply, nil
		case err == nil:
			err = reply.Err()
			if asked := retryAfter(reply.Header); asked > 0 {
				backoff = min(asked, maxBackoff)
			}
		}
		if attempt == maxAttempts || !sleep(ctx, backoff) {
			return nil, fault.Unfinished(err)
		}
		backoff = min(2*backoff, maxBackoff)
	}
}

// isLasting reports whether another try would fail the same way.
func isLasting(err error) bool {
	longHeaders := err != nil && strings.Contains(err.Error(), "response headers exceeded") // net/http gives it no type
	return fault.IsLasting(err) || longHeaders || fault.Reason(err) == allowlist.HostNotAllowed ||
		errors.Is(err, errLeftHost) || errors.Is(err, errRedirectLoop) || errors.Is(err, input.ErrTooLarge)
}

func once(ctx context.Context, method, target string, header http.Header, body []byte) (*Reply, error) {
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if err := allowlist.CheckURL(ctx, request.URL); err != nil {
		return nil, err
	}
	maps.Copy(request.Header, header)
	request.Header.Set("User-Agent", "rvctl")
	shown := Redact(target)
	response, err := client.Do(request)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return nil, fmt.Errorf("%s: %w", shown, urlErr.Err)
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	data, err := input.ReadAll(response.Body)
	if err != nil {
		return nil, fmt.Errorf("the reply from %s: %w", shown, err)
	}
	return &Reply{URL: shown, Status: response.StatusCode, Header: response.Header, Body: data}, nil
}

// Transport gives a library's HTTP client the bounds and retries of [Post].
func Transport(ctx context.Context) http.RoundTripper { return transport{ctx} }

type transport struct{ ctx context.Context }

func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	var body []byte
	if request.Body != nil {
		defer request.Body.Close()
		var err error
		if body, err = input.ReadAll(request.Body); err != nil {
			return nil, err
		}
	}
	reply, err := retry(t.ctx, readPatience, request.Method, request.URL.String(), request.Header, body)
	if err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: reply.Status, Header: reply.Header, Body: io.NopCloser(bytes.NewReader(reply.Body)), Request: request}, nil
}
