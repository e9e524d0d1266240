// Package api holds what the server's APIs share: how one adds its routes and
// services, how it reads a body and replies, and the reasons for which it fails.
package api

import (
	"net/http"

	"google.golang.org/grpc"

	"github.com/rvctl/rvctl/internal/fault"
)

// An API is one protocol that the server speaks. Its calls arrive authenticated and bounded.
type API interface{ Register(Mux) }

// A Mux puts routes and services behind the server's gate.
type Mux struct {
	// Route serves a path and its aliases. Logs and metrics name all of them by the path.
	Route func(method, path string, lane Lane, h Handler, aliases ...string)
	// Service serves gRPC. A method whose full name is not in lanes is taken for a write.
	Service func(service *grpc.ServiceDesc, implementation any, lanes map[string]Lane)
}

// A Handler writes the reply itself if it succeeds, and nothing if it fails.
type Handler func(http.ResponseWriter, *http.Request) error

// A Lane is a sort of call. It decides who may call, for how long, and how many at once.
type Lane int

// Each sort of call has its own lane, so that a flood of one leaves room for the others.
const (
	Write  Lane = iota
	Probe       // health and the key set, over REST
	Check       // health over gRPC, where a call can keep its place by sending no message
	Watch       // gRPC's streams: reflection and health
	Scrape      // metrics
	Get         // reads over REST, which have no body
	Query       // reads over gRPC
	Appraise
	Page  // the status page
	Guest // the KBS protocol, which has credentials and bounds of its own
)

// The reasons for which the server itself fails a call. Others come from the
// packages that verify, store and appraise.
const (
	Unauthenticated  = "unauthenticated"
	Overloaded       = "overloaded"
	TooLarge         = "too-large"
	StoreUnavailable = "store-unavailable"
	InternalError    = "internal-error"
	PolicyFailed     = "policy-failed"
	UnsupportedTEE   = "unsupported-tee"
	BadChallenge     = "bad-challenge"
	NoValue          = "no-value"
	NoPolicy         = "no-policy"
	BadRequest       = "bad-request"
	Unfinished       = "unfinished"
)

// ServerSide marks an error that is not the caller's doing, unless it has a mark already.
func ServerSide(err error) error {
	if fault.Status(err) == fault.StatusBadInput {
		return fault.Refuse(InternalError, "%v", err)
	}
	return err
}
