package store

import (
	"testing"
	"time"
)

func testSessions(t *testing.T, newLocation locator) {
	old, ctx := newSite(t, newLocation(t)), t.Context()
	old.accepts(old.add(signed(release("app 1", "a=1"), alice)))
	old.edit(`DROP TABLE sessions`, `UPDATE meta SET format_version = 3`)
	s := newSite(t, old.location)
	s.holds("a=1")

	revision := must(s.Revision(ctx))
	kept := Session{"n'1", "t1", "snp", `{"a":"'"}`, start, start.Add(time.Second)}
	wantEqual(t, must(s.AddSession(ctx, kept)), true)
	wantEqual(t, must(s.AddSession(ctx, Session{Nonce: "n'1", Token: "other"})), false)
	wantEqual(t, must(s.AddSession(ctx, Session{Nonce: "n2", Token: "t2", KeptUntil: start.Add(-time.Second)})), true)
	wantEqual(t, must(s.FindSession(ctx, "n2", "")).Token, "t2")
	wantEqual(t, s.PruneSessions(ctx), nil)

	wantEqual(t, *must(s.FindSession(ctx, "n'1", "")), kept)
	wantEqual(t, *must(s.FindSession(ctx, "", "t1")), kept)
	for _, token := range []string{"", "other", "t2"} {
		wantEqual(t, must(s.FindSession(ctx, "", token)), nil)
	}
	wantEqual(t, must(s.Revision(ctx)), revision)
}
