package web

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
)

const (
	// throttlePatience outlasts a rate limit that counts over a minute, as Sigstore's does, twice.
	throttlePatience = 2 * time.Minute
	maxThrottlePause = 15 * time.Second
)

// A Throttle paces one request that a server answers with 429. The zero value is ready.
type Throttle struct{ waited, pause time.Duration }

// Wait pauses after a 429 with this header, and reports whether to try again.
// It gives up at once if the server asks for more time than is left.
func (t *Throttle) Wait(ctx context.Context, header http.Header) bool {
	t.pause = min(max(2*t.pause, firstBackoff), maxThrottlePause)
	pause := max(t.pause, retryAfter(header))
	if pause > throttlePatience-t.waited {
		return false
	}
	t.waited += pause
	return sleep(ctx, pause)
}

// Throttled words the 429 at which a [Throttle] gave up.
func Throttled(err error) error {
	return fault.Unfinished(fmt.Errorf("%w; the server's rate limit outlasts the %g seconds that rvctl waits", err, throttlePatience.Seconds()))
}

// retryAfter reads the header's seconds or its date. Without either it returns 0.
func retryAfter(header http.Header) time.Duration {
	text := header.Get("Retry-After")
	if date, err := http.ParseTime(text); err == nil {
		return time.Until(date)
	}
	seconds, _ := strconv.ParseUint(text, 10, 16) // too large a number gives the largest
	return time.Duration(seconds) * time.Second
}

// sleep reports whether ctx lasted.
func sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(pause):
		return true
	}
}
