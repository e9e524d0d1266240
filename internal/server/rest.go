package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/kbsapi"
)

// A restServer puts every route that is added to it behind the gate.
type restServer struct {
	*http.Server
	server *Server
	mux    *http.ServeMux
	named  []string // the paths that a name follows
}

func (s *Server) newREST(calls context.Context) *restServer {
	rest := &restServer{server: s, mux: http.NewServeMux()}
	// With HTTP/1 alone, the bound on connections also bounds the requests in hand.
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	rest.Server = &http.Server{
		Handler: http.HandlerFunc(rest.keepNames), Protocols: &protocols, TLSConfig: s.tlsConfig(), MaxHeaderBytes: maxHeaderSize,
		ReadHeaderTimeout: headerTimeout, ReadTimeout: readTimeout, WriteTimeout: readTimeout, IdleTimeout: idleTimeout,
		BaseContext: func(net.Listener) context.Context { return calls },
		ErrorLog:    slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
	}
	if s.config.KBS != nil {
		rest.MaxHeaderBytes = kbsapi.MaxHeaderSize
	}
	return rest
}

func (rest *restServer) route(method, path string, lane api.Lane, h api.Handler, aliases ...string) {
	for _, alias := range append(aliases, path) {
		rest.mux.Handle(method+" "+alias, rest.server.gated(method+" "+path, rest.server.lanes[lane], h))
		if prefix, ok := strings.CutSuffix(alias, "{name...}"); ok {
			rest.named = append(rest.named, prefix)
		}
	}
}

func (rest *restServer) serve(listener net.Listener) (err error) {
	if rest.TLSConfig != nil {
		err = rest.ServeTLS(listener, "", "")
	} else {
		err = rest.Serve(listener)
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// keepNames escapes the name at the end of a path. The mux would take "//" or
// ".." in it for a slip, and redirect a delete to another name.
func (rest *restServer) keepNames(w http.ResponseWriter, r *http.Request) {
	for _, prefix := range rest.named {
		if name, ok := strings.CutPrefix(r.URL.Path, prefix); ok {
			r.URL.RawPath = prefix + strings.ReplaceAll(url.PathEscape(name), ".", "%2E")
		}
	}
	rest.mux.ServeHTTP(w, r)
}

func (s *Server) gated(name string, lane *lane, h api.Handler) http.Handler {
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
	f, kind := failureOf(err), "about:blank"
	if p, ok := errors.AsType[*api.Problem](err); ok {
		f, kind = failure{http: p.Status}, p.Type
	}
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
	}{kind, http.StatusText(f.http), f.http, f.code, reasonOf(err), detailOf(err), detailOf(err), retryable})
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(f.http)
	_, _ = w.Write(append(body, '\n'))
}
