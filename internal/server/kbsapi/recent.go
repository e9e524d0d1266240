package kbsapi

import (
	"sync"
	"time"

	"github.com/rvctl/rvctl/store"
)

const (
	// recentFor is how late the expiry of a vendor's certificate or collateral can be noticed.
	recentFor = 2 * time.Second
	// Claims take many times the memory of their evidence.
	maxRecent, maxRecentSize = 128, 64 << 10
)

// recentProofs spares a guest that has just attested a second check of its signatures.
type recentProofs struct {
	mu   sync.Mutex
	ring [maxRecent]recentProof
	next int
}

type recentProof struct {
	nonce, request string
	proof          *proof
	until          time.Time
}

func (r *recentProofs) add(session *store.Session, p *proof, verified time.Time) {
	if len(session.Request) > maxRecentSize {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ring[r.next] = recentProof{session.Nonce, session.Request, p, verified.Add(recentFor)}
	r.next = (r.next + 1) % maxRecent
}

// find returns nil unless this very request was verified for this nonce, which also fixes the TEE.
func (r *recentProofs) find(session *store.Session, now time.Time) *proof {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.ring {
		if e := &r.ring[i]; e.nonce == session.Nonce && e.request == session.Request && now.Before(e.until) {
			return e.proof
		}
	}
	return nil
}
