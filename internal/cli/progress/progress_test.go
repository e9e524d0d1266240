package progress

import (
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestSilentInAPipe(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	bar := New(w, "model")
	bar.showAt = time.Time{}
	bar.Update(1, 2)
	bar.Finish()
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(r); err != nil || len(got) != 0 {
		t.Errorf("the pipe got %q, %v", got, err)
	}
}

func TestSilentForShortWork(t *testing.T) {
	var screen strings.Builder
	bar := &Bar{terminal: &screen, showAt: time.Now().Add(time.Hour)}
	bar.Update(1, 2)
	bar.Update(2, 2)
	bar.Finish()
	if screen.Len() != 0 {
		t.Errorf("drew %q", screen.String())
	}
}

func TestShowsRateAndTimeLeftThenErases(t *testing.T) {
	var screen strings.Builder
	bar := &Bar{terminal: &screen, label: "model"}
	bar.Update(1<<30, 4<<30)
	bar.Update(1<<20, 2<<20) // the next input
	bar.Finish()
	for _, want := range []string{`model +25% .*/4\.0 GiB, .*B/s\) \[\w+:\w+\]`, `model +50% .*/2\.0 MiB`, regexp.QuoteMeta(eraseLine) + `$`} {
		if !regexp.MustCompile(want).MatchString(screen.String()) {
			t.Errorf("no %s in %q", want, screen.String())
		}
	}
}

func TestLabelCannotDriveTheTerminal(t *testing.T) {
	for label, want := range map[string]string{
		"a\x1b[2Jb\n":                     "a?[2Jb?",
		"/srv/models/a-long-name/weights": "…a-long-name/weights",
	} {
		if got := tidy(label); got != want {
			t.Errorf("tidy(%q) = %q, want %q", label, got, want)
		}
	}
}
