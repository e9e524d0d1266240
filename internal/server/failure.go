package server

import (
	"cmp"
	"net/http"
	"strings"

	"google.golang.org/grpc/codes"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/web/allowlist"
)

func reasonOf(err error) string {
	if fault.Status(err) == fault.StatusUnfinished {
		return api.Unfinished
	}
	return cmp.Or(fault.Reason(err), api.BadRequest)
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
	case api.Unauthenticated:
		return failure{http.StatusUnauthorized, codes.Unauthenticated, "AS.REQUEST.UNAUTHENTICATED"}
	case api.BadChallenge:
		return failure{http.StatusUnauthorized, codes.Aborted, "AS.CHALLENGE.INVALID_TOKEN"}
	case allowlist.HostNotAllowed, allowlist.FileNotAllowed:
		return failure{http.StatusForbidden, codes.PermissionDenied, "AS.REQUEST.INVALID_ARGUMENT"}
	case api.NoValue, api.NoPolicy:
		return failure{http.StatusNotFound, codes.Aborted, "AS.REQUEST.INVALID_ARGUMENT"}
	case api.TooLarge:
		return failure{http.StatusRequestEntityTooLarge, codes.ResourceExhausted, "AS.REQUEST.INVALID_ARGUMENT"}
	case api.Overloaded, api.StoreUnavailable, api.Unfinished:
		return failure{http.StatusServiceUnavailable, codes.Unavailable, "AS.DEPENDENCY.UNAVAILABLE"}
	case api.InternalError, api.PolicyFailed:
		return failure{http.StatusInternalServerError, codes.Aborted, "AS.INTERNAL.ERROR"}
	case api.UnsupportedTEE, "sample-evidence":
		return failure{http.StatusBadRequest, codes.Aborted, "AS.REQUEST.UNSUPPORTED_TEE"}
	case "report-data-mismatch", "init-data-mismatch":
		return failure{http.StatusUnprocessableEntity, codes.Aborted, "AS.EVIDENCE.BINDING_MISMATCH"}
	case api.BadRequest:
		return failure{http.StatusBadRequest, codes.Aborted, "AS.REQUEST.INVALID_ARGUMENT"}
	}
	return failure{http.StatusUnprocessableEntity, codes.Aborted, "AS.EVIDENCE.VERIFICATION_FAILED"}
}
