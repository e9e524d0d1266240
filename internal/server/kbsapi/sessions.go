package kbsapi

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/store"
)

const (
	// Anyone who rents a confidential machine has evidence that verifies. Such guests get room
	// of their own, so that they cannot take that of the affirmed ones.
	affirmedRoom = 256 << 20
	othersRoom   = 32 << 20
	// sessionCost is counted for each session beside its request, which bounds their number.
	sessionCost   = 1 << 10
	pruneInterval = 5 * time.Second
)

var errNonceUsed = fault.Refuse(nonceUsed, "this session's nonce has been answered already; call auth for another")

// sessions holds those that began on this replica. A shared store gets them too, and so holds no
// more than the replicas do. None is dropped early, since that would let its nonce serve again.
type sessions struct {
	shared bool
	log    *slog.Logger

	mu               sync.Mutex
	byNonce, byToken map[string]*session
	room             map[bool]int // in bytes, by whether the guest was affirmed
	pruned           time.Time
}

type session struct {
	store.Session
	wasAffirmed bool
}

func (s *session) cost() int { return sessionCost + len(s.Request) }

func newSessions(shared bool, log *slog.Logger) *sessions {
	return &sessions{
		shared: shared, log: log, byNonce: map[string]*session{}, byToken: map[string]*session{},
		room: map[bool]int{true: affirmedRoom, false: othersRoom},
	}
}

// add uses up the session's nonce, or refuses.
func (all *sessions) add(ctx context.Context, st *store.Store, s *session) error {
	if all.prune(time.Now()) && all.shared {
		if err := st.PruneSessions(ctx); err != nil {
			all.log.Warn("cannot erase old sessions", "error", err.Error())
		}
	}
	all.mu.Lock()
	room := all.room[s.wasAffirmed]
	all.mu.Unlock()
	if room < s.cost() { // calls at once can pass the bound by one request each
		return fault.Refuse(api.Overloaded, "the server has too many sessions; try again")
	}
	if all.shared {
		if added, err := st.AddSession(ctx, s.Session); err != nil {
			return all.storeFailed(err)
		} else if !added {
			return errNonceUsed
		}
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byNonce[s.Nonce] != nil {
		return errNonceUsed
	}
	all.byNonce[s.Nonce], all.byToken[s.Token] = s, s
	all.room[s.wasAffirmed] -= s.cost()
	return nil
}

// prune drops old sessions if that is due, and reports whether it was.
func (all *sessions) prune(now time.Time) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	if now.Sub(all.pruned) < pruneInterval {
		return false
	}
	all.pruned = now
	for _, s := range all.byNonce {
		if now.After(s.KeptUntil) {
			delete(all.byNonce, s.Nonce)
			delete(all.byToken, s.Token)
			all.room[s.wasAffirmed] += s.cost()
		}
	}
	return true
}

// find returns the session with the nonce or the token's id, or nil if there is none or it has ended.
func (all *sessions) find(ctx context.Context, st *store.Store, nonce, tokenID string) (found *store.Session, err error) {
	all.mu.Lock()
	if s := all.byNonce[nonce]; s != nil {
		found = &s.Session
	} else if s := all.byToken[tokenID]; s != nil {
		found = &s.Session
	}
	all.mu.Unlock()
	if found == nil && all.shared {
		if found, err = st.FindSession(ctx, nonce, tokenID); err != nil {
			return nil, all.storeFailed(err)
		}
	}
	if found == nil || !time.Now().Before(found.Ends) {
		return nil, nil
	}
	return found, nil
}

// storeFailed keeps the store's address from a guest.
func (all *sessions) storeFailed(err error) error {
	all.log.Error("cannot use the store for sessions", "error", err.Error())
	return follower.ErrStoreDown
}
