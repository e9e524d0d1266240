package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

const (
	jsonType = "application/json"
	textType = "text/plain; charset=utf-8"

	queryPrefix  = "/api/rvps/query/"
	deletePrefix = "/api/rvps/delete/"
)

// A handler writes the reply itself if it succeeds, and nothing if it fails.
type handler func(http.ResponseWriter, *http.Request) error

func (s *Server) newREST(calls context.Context) *http.Server {
	mux := http.NewServeMux()
	route := func(method, path string, lane *lane, h handler, aliases ...string) {
		for _, alias := range append(aliases, path) {
			mux.Handle(method+" "+alias, s.gated(method+" "+path, lane, h))
		}
	}
	route("GET", "/healthz", s.lanes.probe, s.restHealth, "/api/health")
	route("GET", "/metrics", s.lanes.scrape, s.restMetrics)
	route("GET", "/api/rvps/query", s.lanes.get, s.restQuery, queryPrefix+"{name...}")
	route("POST", "/api/rvps/register", s.lanes.write, s.restRegister)
	route("POST", "/api/rvps/set_reference_value_list", s.lanes.write, s.restSetList)
	route("DELETE", deletePrefix+"{name...}", s.lanes.write, s.restDelete)

	// Anolis's gateway has the attestation API under two prefixes.
	attestation := func(method, path string, lane *lane, h handler) {
		route(method, path, lane, h, "/api/as"+path, "/api/attestation-service"+path)
	}
	attestation("POST", "/attestation", s.lanes.appraise, s.restAttest)
	attestation("POST", "/challenge", s.lanes.get, s.restChallenge)
	attestation("POST", "/policy", s.lanes.write, s.restSetPolicy)
	attestation("GET", "/policy", s.lanes.get, s.restListPolicies)
	attestation("GET", "/policy/{id}", s.lanes.get, s.restGetPolicy)
	attestation("DELETE", "/policy/{id}", s.lanes.write, s.restDeletePolicy)
	attestation("GET", "/.well-known/jwks.json", s.lanes.probe, s.restKeySet)
	attestation("GET", "/jwks", s.lanes.probe, s.restKeySet)

	// With HTTP/1 alone, the bound on connections also bounds the requests in hand.
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	return &http.Server{
		Handler: keepNames(mux), Protocols: &protocols, TLSConfig: s.tlsConfig(), MaxHeaderBytes: maxHeaderSize,
		ReadHeaderTimeout: headerTimeout, ReadTimeout: readTimeout, WriteTimeout: readTimeout, IdleTimeout: idleTimeout,
		BaseContext: func(net.Listener) context.Context { return calls },
		ErrorLog:    slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
	}
}

// keepNames escapes the name at the end of a path. The mux would take "//" or
// ".." in it for a slip, and redirect a delete to another name.
func keepNames(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for _, prefix := range []string{queryPrefix, deletePrefix} {
			if name, ok := strings.CutPrefix(r.URL.Path, prefix); ok {
				r.URL.RawPath = prefix + strings.ReplaceAll(url.PathEscape(name), ".", "%2E")
			}
		}
		next.ServeHTTP(w, r)
	})
}

func (s *Server) gated(name string, lane *lane, h handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), lane.timeout)
		defer cancel()
		c := call{name: name, lane: lane, remote: r.RemoteAddr, authorization: r.Header.Get("Authorization"), tls: r.TLS}
		connection := http.NewResponseController(w)
		err := s.admit(ctx, c, func() error {
			if lane.timeout > readTimeout { // only now, so that a stranger's write gets no more time than a read
				deadline, _ := ctx.Deadline()
				if err := errors.Join(connection.SetReadDeadline(deadline), connection.SetWriteDeadline(deadline)); err != nil {
					return fault.Unfinished(err)
				}
			}
			return h(w, r.WithContext(ctx))
		})
		if err != nil {
			_ = connection.SetWriteDeadline(time.Now().Add(headerTimeout)) // time to tell of a timeout
			writeProblem(w, name, err)
		}
	})
}

// writeProblem answers in a shape that the clients of each of Trustee's services can read.
func writeProblem(w http.ResponseWriter, route string, err error) {
	f := failureOf(err)
	if strings.Contains(route, "/api/rvps/") {
		if f.code = ""; f.http == http.StatusUnprocessableEntity {
			f.http = http.StatusBadRequest // as the gateway answers whatever its RVPS refuses
		}
	}
	retryable := f.http == http.StatusServiceUnavailable
	if retryable {
		w.Header().Set("Retry-After", "1")
	} else if f.http == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	body, _ := json.Marshal(struct { // of valid text, which cannot fail
		Type      string `json:"type"`
		Title     string `json:"title"`
		Status    int    `json:"status"`
		Code      string `json:"code,omitempty"`
		Reason    string `json:"reason"`
		Detail    string `json:"detail"`
		Error     string `json:"error"`
		Retryable bool   `json:"retryable"`
	}{"about:blank", http.StatusText(f.http), f.http, f.code, reasonOf(err), detailOf(err), detailOf(err), retryable})
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(f.http)
	_, _ = w.Write(append(body, '\n'))
}

// reply ignores a failure to write, which means that the client has gone.
func reply(w http.ResponseWriter, contentType, body string) error {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.Header().Set("Cache-Control", "no-store") // a proxy must not outlast a revocation
	_, _ = io.WriteString(w, body)
	return nil
}

// readBody returns the request's text, of at most limit bytes.
func readBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	errTooLarge := fault.Refuse(tooLarge, "the body is larger than the limit of %d MiB", limit>>20)
	if r.ContentLength > limit {
		return nil, errTooLarge
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, errTooLarge
	} else if err == nil {
		body, err = input.Text(body)
	}
	if err != nil {
		return nil, fmt.Errorf("the body: %w", err)
	}
	return body, nil
}

func readJSON(w http.ResponseWriter, r *http.Request, limit int64, v any) error {
	body, err := readBody(w, r, limit)
	if err != nil {
		return err
	}
	if err := input.JSON(body, v); err != nil {
		return fmt.Errorf("the body: %w", err)
	}
	return nil
}

func (s *Server) restHealth(w http.ResponseWriter, _ *http.Request) error {
	if !s.healthy() {
		return errStoreDown
	}
	return reply(w, textType, "")
}

func (s *Server) restMetrics(w http.ResponseWriter, r *http.Request) error {
	promhttp.HandlerFor(s.metrics.registry, promhttp.HandlerOpts{DisableCompression: true}).ServeHTTP(w, r)
	return nil
}

func (s *Server) restQuery(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	text, err := s.query(r.Context(), name)
	switch {
	case err != nil:
		return err
	case text == "":
		return fault.Refuse(noValue, "the store has no value named %.200q", name)
	}
	return reply(w, jsonType, text)
}

func (s *Server) restRegister(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Message string `json:"message"`
	}
	if err := readJSON(w, r, input.MaxSize, &body); err != nil {
		return err
	}
	if body.Message == "" {
		return errors.New(`the body must be {"message": "..."}, with the register message as a string`)
	}
	return s.register(r.Context(), []byte(body.Message), true) // only Anolis has this route, and it merges
}

func (s *Server) restSetList(w http.ResponseWriter, r *http.Request) error {
	body, err := readBody(w, r, input.MaxSize)
	if err != nil {
		return err
	}
	return s.setList(r.Context(), body)
}

func (s *Server) restDelete(_ http.ResponseWriter, r *http.Request) error {
	return s.deleteValue(r.Context(), r.PathValue("name"))
}
