package web

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
)

// inMemory stands in for the network, which the fake clock of synctest cannot wait for.
type inMemory http.HandlerFunc

func (serve inMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	serve(w, r)
	return w.Result(), nil
}

// throttleFor has every request get a 429 for a time, and counts them.
func throttleFor(t *testing.T, window time.Duration, retryAfter string) (requests *int) {
	usual, start, requests := client, time.Now(), new(int)
	t.Cleanup(func() { client = usual })
	client = &http.Client{Transport: inMemory(func(w http.ResponseWriter, r *http.Request) {
		if *requests++; time.Since(start) < window {
			w.Header().Set("Retry-After", retryAfter)
			w.WriteHeader(http.StatusTooManyRequests)
		}
		_, _ = io.Copy(w, r.Body)
	})}
	return requests
}

func TestAThrottleOfAMinuteIsOutlasted(t *testing.T) {
	// The fake clock starts with the year 2000.
	for retryAfter, most := range map[string]int{"": 12, "soon": 12, "0": 12, "1": 12, "60": 2, "Sat, 01 Jan 2000 00:01:00 GMT": 2} {
		synctest.Test(t, func(t *testing.T) {
			requests := throttleFor(t, time.Minute, retryAfter)
			if reply, err := Get(t.Context(), "http://127.0.0.1/", nil); err != nil || reply.Status != http.StatusOK || *requests > most {
				t.Errorf("with Retry-After %q, after %d requests: %+v, %v", retryAfter, *requests, reply, err)
			}
			throttleFor(t, time.Minute, retryAfter)
			if reply, err := Post(t.Context(), "http://127.0.0.1/", []byte("{}")); err != nil || string(reply.Body) != "{}" {
				t.Errorf("with Retry-After %q: %+v, %v", retryAfter, reply, err)
			}
		})
	}
}

func TestALongerThrottleEnds(t *testing.T) {
	for retryAfter, most := range map[string]time.Duration{"": 2 * time.Minute, "3600": 0, "99999999999999999999": 0} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			throttleFor(t, time.Hour, retryAfter)
			_, err := Get(t.Context(), "http://127.0.0.1/", nil)
			if fault.Status(err) != fault.StatusUnfinished || !strings.Contains(err.Error(), "120 seconds") || time.Since(start) > most {
				t.Errorf("with Retry-After %q, after %v: %v", retryAfter, time.Since(start), err)
			}
		})
	}
}

func TestAnInterruptEndsAThrottle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		throttleFor(t, time.Hour, "60")
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		if _, err := Get(ctx, "http://127.0.0.1/", nil); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	})
}
