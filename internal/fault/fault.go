// Package fault sorts errors into the three ways in which a command fails:
// the answer is no, the work could not be finished, or the input is unusable.
// An error that carries no mark is of the third sort.
package fault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
)

// Exit statuses.
const (
	StatusRefused    = 1
	StatusBadInput   = 2
	StatusUnfinished = 3
)

// A Refusal says that the input was understood and checked, and failed.
type Refusal struct {
	// Reason is a stable word for programs, such as "untrusted-signer".
	Reason string
	// Detail is a sentence for people.
	Detail string
}

func (r *Refusal) Error() string { return r.Detail }

// Refuse returns a [Refusal].
func Refuse(reason, format string, args ...any) error {
	return &Refusal{Reason: reason, Detail: fmt.Sprintf(format, args...)}
}

// Reason returns the reason of the refusal in err, or "" if there is none.
func Reason(err error) string {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.Reason
	}
	return ""
}

type unfinished struct{ error }

func (u unfinished) Unwrap() error { return u.error }

// Unfinished marks err as a failure of the network or the disk, which another
// try may not meet. It returns nil for nil.
func Unfinished(err error) error {
	if err == nil {
		return nil
	}
	return unfinished{err}
}

type lasting struct{ error }

func (l lasting) Unwrap() error { return l.error }

// Lasting marks err as one that only other settings can mend, such as an unknown CA.
// It is bad input even if a caller, who sees only a failed request, marks it [Unfinished].
func Lasting(err error) error { return lasting{err} }

// IsLasting reports whether err has the mark of [Lasting].
func IsLasting(err error) bool {
	_, marked := errors.AsType[lasting](err)
	return marked
}

// Status returns the exit status for err.
func Status(err error) int {
	switch {
	case err == nil:
		return 0
	case Reason(err) != "":
		return StatusRefused
	case isUnfinished(err) && !IsLasting(err):
		return StatusUnfinished
	default:
		return StatusBadInput
	}
}

func isUnfinished(err error) bool {
	_, marked := errors.AsType[unfinished](err)
	causes := []error{context.Canceled, context.DeadlineExceeded, syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EIO}
	return marked || slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

// Worst returns the first refusal, since a lie outweighs a failure to connect, or else the first error.
func Worst(errs ...error) error {
	if i := slices.IndexFunc(errs, func(err error) bool { return Reason(err) != "" }); i >= 0 {
		return errs[i]
	}
	return cmp.Or(errs...)
}
