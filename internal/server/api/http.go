package api

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

// MaxMessage bounds a gRPC message, as Trustee's servers do, and any body that is not a write's.
const MaxMessage = 4 << 20

// The content types of replies.
const (
	JSON = "application/json"
	Text = "text/plain; charset=utf-8"
)

// Reply ignores a failure to write, which means that the client has gone.
func Reply(w http.ResponseWriter, contentType, body string) error {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.Header().Set("Cache-Control", "no-store") // a proxy must not outlast a revocation
	_, _ = io.WriteString(w, body)
	return nil
}

// ReadBody returns the request's text, of at most limit bytes.
func ReadBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	errTooLarge := fault.Refuse(TooLarge, "the body is larger than the limit of %d MiB", limit>>20)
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

// ReadJSON decodes a body of at most limit bytes into v.
func ReadJSON(w http.ResponseWriter, r *http.Request, limit int64, v any) error {
	body, err := ReadBody(w, r, limit)
	if err != nil {
		return err
	}
	if err := input.JSON(body, v); err != nil {
		return fmt.Errorf("the body: %w", err)
	}
	return nil
}

// A Problem is an error whose protocol fixes the status and the type of the reply.
type Problem struct {
	Status int
	Type   string
	Err    error
}

func (p *Problem) Error() string { return p.Err.Error() }
func (p *Problem) Unwrap() error { return p.Err }
