package push

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/web"
)

type httpTarget struct {
	base   *url.URL
	routes trustee.Routes
	// client is not package web's: it has its own certificates, and follows no redirect with an admin's token.
	client *http.Client
	token  func() (string, error)
}

// KBS returns the admin API of a version's Key Broker Service.
func KBS(address string, v trustee.Version, access Access) (Target, error) {
	routes, ok := v.KBSRoutes()
	if !ok {
		return nil, fmt.Errorf("the KBS of Trustee %s takes no reference values; push to its RVPS with --rvps", v)
	}
	return newHTTPTarget(address, routes, access)
}

// Gateway returns the gateway of Anolis.
func Gateway(address string, access Access) (Target, error) {
	return newHTTPTarget(address, trustee.GatewayRoutes(), access)
}

func newHTTPTarget(address string, routes trustee.Routes, access Access) (Target, error) {
	address, err := web.BaseURL(address)
	if err != nil {
		return nil, err
	}
	base, err := url.Parse(address)
	switch {
	case err != nil || strings.ContainsAny(address, "?#"):
		return nil, fmt.Errorf("%q has more than a host and a path", web.Redact(address))
	case base.Scheme == "http" && access.TLS != nil:
		return nil, errTLSUnused(web.Redact(address))
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: access.TLS, MaxIdleConnsPerHost: parallelQueries, MaxResponseHeaderBytes: web.MaxHeaderSize}
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &httpTarget{base, routes, &http.Client{Transport: web.CheckSetup(transport), Timeout: requestPatience, CheckRedirect: stay}, access.Token}, nil
}

func (t *httpTarget) Exposed() bool {
	return t.base.Scheme == "http" && !web.IsLoopback(t.base.Hostname())
}

func (t *httpTarget) Close() error {
	t.client.CloseIdleConnections()
	return nil
}

// errUnknownName is upstream's answer to a query for a name that it lacks.
var errUnknownName = errors.New("no such reference value")

func (t *httpTarget) query(ctx context.Context, name string) ([]byte, error) {
	if name != "" && t.routes.Wraps {
		return nil, errors.New("this API reads no single name")
	}
	body, err := t.do(ctx, http.MethodGet, withName(t.routes.Query, name), nil)
	if errors.Is(err, errUnknownName) {
		return nil, nil
	}
	return body, err
}

func (t *httpTarget) register(ctx context.Context, message []byte) (err error) {
	if t.routes.Wraps {
		if message, err = json.Marshal(map[string]string{"message": string(message)}); err != nil {
			return err
		}
	}
	_, err = t.do(ctx, http.MethodPost, t.routes.Register, message)
	return err
}

var errUnsafePath = errors.New("the name does not survive a URL's path, so deleting it could hit another; push with --rvps")

func (t *httpTarget) remove(ctx context.Context, name string) error {
	// The gateway decodes a path and then forwards it as if it were still encoded.
	if strings.ContainsAny(name, `%?#\`) || path.Clean("/"+name) != "/"+name {
		return errUnsafePath
	}
	_, err := t.do(ctx, http.MethodDelete, withName(t.routes.Delete, name), nil)
	return err
}

// withName leaves a name's slashes as they are, since not every version decodes %2F.
func withName(route, name string) string {
	if name == "" {
		return route
	}
	return route + "/" + strings.ReplaceAll(url.PathEscape(name), "%2F", "/")
}

func (t *httpTarget) do(ctx context.Context, method, route string, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, t.base.String()+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("User-Agent", "rvctl")
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if t.token != nil {
		token, err := t.token()
		if err != nil {
			return nil, err
		}
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := t.client.Do(request)
	if err != nil {
		return nil, fault.Unfinished(err)
	}
	defer func() { _ = response.Body.Close() }()
	reply := web.Reply{URL: web.Redact(request.URL.String()), Status: response.StatusCode}
	if reply.Body, err = input.ReadAll(response.Body); err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
	}
	return reply.Body, judge(reply)
}

// judge reads the body too, because upstream answers 401 to every failure.
func judge(reply web.Reply) error {
	var problem struct {
		Type   string `json:"type"`
		Detail string `json:"detail"`
	}
	if reply.Status == http.StatusOK {
		return nil
	} else if input.JSON(reply.Body, &problem) == nil && problem.Detail != "" {
		reply.Body = []byte(problem.Detail)
	}
	switch fromRVPS := strings.HasSuffix(problem.Type, "/RvpsError"); {
	case fromRVPS && strings.Contains(problem.Detail, "No reference value found"):
		return errUnknownName
	case fromRVPS:
	case reply.Status == http.StatusUnauthorized, reply.Status == http.StatusForbidden:
		return denied(reply.Err())
	case reply.Status == http.StatusNotFound:
		return fmt.Errorf("%w; %w", reply.Err(), errNoRoute)
	}
	return reply.Err()
}
