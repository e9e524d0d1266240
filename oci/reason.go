package oci

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"oras.land/oras-go/v2/registry/remote/errcode"

	"github.com/rvctl/rvctl/internal/printable"
)

const (
	maxErrorBody    = 8 << 10 // as much as oras-go reads
	maxReasonLength = 400     // characters
)

// A lastReply keeps why a registry or its token service refused the last request of a
// call. oras-go drops that for a 404, for a missing login, and for any text that is not its JSON.
type lastReply struct {
	host   string
	status int
	reason string // escaped and bounded, or empty
}

func (l *lastReply) RoundTrip(req *http.Request) (*http.Response, error) {
	*l = lastReply{}
	resp, err := sharedTransport.RoundTrip(req)
	if err != nil || resp.StatusCode < http.StatusBadRequest {
		return resp, err
	}
	*l = lastReply{req.URL.Host, resp.StatusCode, reasonIn(keepErrorBody(resp), resp.Header)}
	return resp, nil
}

// keepErrorBody reads the start of a refusal, and leaves it there for the next reader.
func keepErrorBody(resp *http.Response) []byte {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorBody)) // the status stands even if its reason is cut short
	_ = resp.Body.Close()
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return body
}

func (l *lastReply) String() string {
	text := fmt.Sprintf("%s answered %d %s", printable.Line(l.host), l.status, http.StatusText(l.status))
	if l.reason == "" {
		return text
	}
	return text + ": " + l.reason
}

func reasonIn(body []byte, header http.Header) string {
	var reply struct{ Errors errcode.Errors }
	text := strings.TrimSpace(string(body))
	if json.Unmarshal(body, &reply) == nil && len(reply.Errors) > 0 {
		var all []string
		for _, e := range reply.Errors {
			all = append(all, wordError(e))
		}
		text = strings.Join(all, "; ")
	} else if strings.HasPrefix(header.Get("Content-Type"), "text/html") { // a page that repeats the status
		return ""
	}
	if characters := []rune(text); len(characters) > maxReasonLength {
		text = string(characters[:maxReasonLength]) + "…"
	}
	return printable.Line(text)
}

// wordError leaves out a detail that is not text, which only repeats the request.
func wordError(e errcode.Error) string {
	var parts []string
	detail, _ := e.Detail.(string)
	for _, part := range []string{e.Code, e.Message, detail} {
		if part != "" {
			parts = append(parts, part)
		}
	}
	return strings.Join(parts, ": ")
}
