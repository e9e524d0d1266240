package web

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

// serve passes handler the number of each request, from 1.
func serve(t *testing.T, handler func(w http.ResponseWriter, r *http.Request, n int32)) (url string, requests *atomic.Int32) {
	requests = new(atomic.Int32)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handler(w, r, requests.Add(1)) }))
	t.Cleanup(server.Close)
	return server.URL, requests
}

func TestPostIsSentAgainWhole(t *testing.T) {
	t.Parallel()
	url, _ := serve(t, func(w http.ResponseWriter, r *http.Request, n int32) {
		body, _ := io.ReadAll(r.Body)
		switch n {
		case 1:
			panic(http.ErrAbortHandler)
		case 2:
			w.WriteHeader(http.StatusTooManyRequests)
		default:
			w.WriteHeader(http.StatusConflict)
			fmt.Fprintf(w, "%d %s", n, body)
		}
	})
	if reply, err := Post(t.Context(), url, []byte("{}")); err != nil || reply.Status != http.StatusConflict || string(reply.Body) != "3 {}" {
		t.Errorf("got %+v, %v", reply, err)
	}
}

func TestGivingUpShowsNoPasswordAndNoControlCharacter(t *testing.T) {
	t.Parallel()
	url, requests := serve(t, func(w http.ResponseWriter, _ *http.Request, _ int32) {
		http.Error(w, "busy\x1b[2J", http.StatusServiceUnavailable)
	})
	_, err := Get(t.Context(), strings.Replace(url, "//", "//user:secret@", 1), nil)
	text := fmt.Sprint(err)
	if fault.Status(err) != fault.StatusUnfinished || requests.Load() != maxAttempts || !strings.HasPrefix(text, url+" answered 503") || strings.Contains(text, "\x1b") {
		t.Errorf("after %d requests: %q", requests.Load(), text)
	}
}

func TestLastingFailuresAreNotRepeated(t *testing.T) {
	t.Parallel()
	elsewhere, strayed := serve(t, func(http.ResponseWriter, *http.Request, int32) {})
	url, _ := serve(t, func(w http.ResponseWriter, r *http.Request, _ int32) {
		switch r.URL.Path {
		case "/away":
			http.Redirect(w, r, strings.Replace(elsewhere, "127.0.0.1", "localhost", 1), http.StatusFound)
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case "/large":
			_, _ = w.Write(make([]byte, input.MaxSize+1))
		}
	})
	untrusted := httptest.NewUnstartedServer(nil)
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	for target, want := range map[string]string{
		url + "/away":  "redirects to another host",
		url + "/loop":  "redirects more than 5 times",
		url + "/large": "limit of 32 MiB",
		untrusted.URL:  "certificate",
	} {
		if _, err := Get(t.Context(), target, nil); fault.Status(err) != fault.StatusBadInput || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", target, err, want)
		}
	}
	if strayed.Load() > 0 {
		t.Error("the redirect was followed")
	}
}

func TestAnInterruptEndsTheWait(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	url, _ := serve(t, func(_ http.ResponseWriter, r *http.Request, _ int32) {
		cancel()
		<-r.Context().Done()
	})
	if _, err := Get(ctx, url, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestLongHeadersAreRefusedAtOnce(t *testing.T) {
	t.Parallel()
	url, requests := serve(t, func(w http.ResponseWriter, _ *http.Request, _ int32) {
		w.Header().Set("Padding", strings.Repeat("a", MaxHeaderSize))
	})
	if _, err := Get(t.Context(), url, nil); err == nil || !strings.Contains(err.Error(), "exceeded 262144 bytes") || requests.Load() != 1 {
		t.Errorf("after %d requests: %v", requests.Load(), err)
	}
}

func TestAStallStatesTheLimit(t *testing.T) {
	t.Parallel()
	url, _ := serve(t, func(w http.ResponseWriter, r *http.Request, _ int32) {
		if r.URL.Path == "/body" {
			_ = http.NewResponseController(w).Flush()
		}
		<-r.Context().Done()
	})
	for _, path := range []string{"/headers", "/body"} {
		_, err := retry(t.Context(), 100*time.Millisecond, http.MethodGet, url+path, nil, nil)
		if fault.Status(err) != fault.StatusUnfinished || !strings.Contains(err.Error(), "limit of 0.1 seconds") {
			t.Errorf("%s: %v", path, err)
		}
	}
}
