package store

import (
	"context"
	"time"
)

// A Session is what a guest sent in answer to a nonce, kept so that every replica of a
// key broker knows it, and so that the nonce serves once. The store does not verify or read it.
// Sessions leave the [Store.Revision] as it is, and are in no history and no copy.
type Session struct {
	// Nonce and Token each find the session. Token is a digest of the token.
	Nonce, Token string
	// Request holds the evidence, which is of the kind TEE.
	TEE, Request string
	// Ends is when the session stops counting. Its nonce stays used until KeptUntil.
	Ends, KeptUntil time.Time
}

// AddSession keeps a session, unless one has its nonce already. Of several
// processes that add one nonce at once, only one is told that it was added.
func (s *Store) AddSession(ctx context.Context, session Session) (added bool, err error) {
	err = s.transact(ctx, afterLock, nil, func(t *tx) error {
		rows, err := query(t, column[string], `INSERT INTO sessions VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (nonce) DO NOTHING RETURNING nonce`,
			session.Nonce, session.Token, session.TEE, session.Request, toMicros(session.Ends), toMicros(session.KeptUntil))
		added = len(rows) == 1
		return err
	})
	return added && err == nil, err
}

// FindSession returns the session that has the nonce or the token, or nil. Give one of
// the two, and leave the other empty. The caller compares [Session.Ends] with the time.
func (s *Store) FindSession(ctx context.Context, nonce, token string) (session *Session, err error) {
	err = s.read(ctx, func(t *tx) error {
		rows, err := query(t, func(r *Session) []any {
			return []any{&r.Nonce, &r.Token, &r.TEE, &r.Request, (*micros)(&r.Ends), (*micros)(&r.KeptUntil)}
		}, `SELECT nonce, token, tee, request, ends, kept_until FROM sessions WHERE nonce = $1 OR token = $2`, nonce, token)
		if len(rows) == 1 {
			session = &rows[0]
		}
		return err
	})
	return session, err
}

// PruneSessions erases the sessions that are past their [Session.KeptUntil].
func (s *Store) PruneSessions(ctx context.Context) error {
	return s.transact(ctx, afterLock, nil, func(t *tx) error {
		return t.exec(`DELETE FROM sessions WHERE kept_until < $1`, toMicros(t.now))
	})
}
