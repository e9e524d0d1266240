package server

import (
	"cmp"
	"net/http"
	"strings"

	"google.golang.org/grpc/codes"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/web/allowlist"
)

// The reasons for which the server itself fails a call. Others come from the
// packages that verify, store and appraise.
const (
	unauthenticated  = "unauthenticated"
	overloaded       = "overloaded"
	tooLarge         = "too-large"
	storeUnavailable = "store-unavailable"
	internalError    = "internal-error"
	policyFailed     = "policy-failed"
	unsupportedTEE   = "unsupported-tee"
	badChallenge     = "bad-challenge"
	noValue          = "no-value"
	noPolicy         = "no-policy"
	badRequest       = "bad-request"
	unfinished       = "unfinished"
)

func reasonOf(err error) string {
	if fault.Status(err) == fault.StatusUnfinished {
		return unfinished
	}
	return cmp.Or(fault.Reason(err), badRequest)
}

// detailOf cuts a message short, as it may repeat the request.
func detailOf(err error) string {
	const most = 2000
	detail := err.Error()
	if len(detail) > most {
		detail = detail[:most] + "..."
	}
	return strings.ToValidUTF8(detail, "?")
}

// A failure is how each protocol tells of a reason.
type failure struct {
	http int
	grpc codes.Code // Trustee's servers answer ABORTED to whatever they refuse
	code string     // of Anolis's Attestation Service
}

func failureOf(err error) failure {
	switch reasonOf(err) {
	case unauthenticated:
		return failure{http.StatusUnauthorized, codes.Unauthenticated, "AS.REQUEST.UNAUTHENTICATED"}
	case badChallenge:
		return failure{http.StatusUnauthorized, codes.Aborted, "AS.CHALLENGE.INVALID_TOKEN"}
	case allowlist.HostNotAllowed, allowlist.FileNotAllowed:
		return failure{http.StatusForbidden, codes.PermissionDenied, "AS.REQUEST.INVALID_ARGUMENT"}
	case noValue, noPolicy:
		return failure{http.StatusNotFound, codes.Aborted, "AS.REQUEST.INVALID_ARGUMENT"}
	case tooLarge:
		return failure{http.StatusRequestEntityTooLarge, codes.ResourceExhausted, "AS.REQUEST.INVALID_ARGUMENT"}
	case overloaded, storeUnavailable, unfinished:
		return failure{http.StatusServiceUnavailable, codes.Unavailable, "AS.DEPENDENCY.UNAVAILABLE"}
	case internalError, policyFailed:
		return failure{http.StatusInternalServerError, codes.Aborted, "AS.INTERNAL.ERROR"}
	case unsupportedTEE, "sample-evidence":
		return failure{http.StatusBadRequest, codes.Aborted, "AS.REQUEST.UNSUPPORTED_TEE"}
	case "report-data-mismatch", "init-data-mismatch":
		return failure{http.StatusUnprocessableEntity, codes.Aborted, "AS.EVIDENCE.BINDING_MISMATCH"}
	case badRequest:
		return failure{http.StatusBadRequest, codes.Aborted, "AS.REQUEST.INVALID_ARGUMENT"}
	}
	return failure{http.StatusUnprocessableEntity, codes.Aborted, "AS.EVIDENCE.VERIFICATION_FAILED"}
}

// serverSide marks an error that is not the caller's doing, unless it has a mark already.
func serverSide(err error) error {
	if fault.Status(err) == fault.StatusBadInput {
		return fault.Refuse(internalError, "%v", err)
	}
	return err
}
