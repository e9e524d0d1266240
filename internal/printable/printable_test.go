package printable

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

func TestLine(t *testing.T) {
	for text, want := range map[string]string{
		`modèle "a" \ 模型 …`: `modèle "a" \ 模型 …`,
		"a\nVerified\r\t":   `a\nVerified\r\t`,
		"\x1b[2K\x9b\u009b": `\x1b[2K\x9b\u009b`,
		"\u202egpj\u2028":   `\u202egpj\u2028`,
	} {
		if got := Line(text); got != want {
			t.Errorf("Line(%q) = %s, want %s", text, got, want)
		}
	}
}

func TestMessageIndentsLaterLines(t *testing.T) {
	if got, want := Message("a\nrvctl: b\x1b\n"), "a\n  rvctl: b\\x1b"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestMessageKeepsBothEndsOfALongLine(t *testing.T) {
	got := Message("file: " + strings.Repeat("模", maxLineSize) + " is unknown")
	if len(got) > maxLineSize+len("…") || strings.ReplaceAll(got, "模", "") != "file: … is unknown" {
		t.Errorf("got %d bytes: %s", len(got), got)
	}
}

func TestJSON(t *testing.T) {
	got := JSON([]byte("{\n\t\"è\": \"\\n\x7f\u009b\u202e\u2028\U000e0001\"}"))
	if want := "{\n\t\"è\": " + `"\n\u007f\u009b\u202e\u2028\udb40\udc01"}`; string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestErrorKeepsItsCause(t *testing.T) {
	if err := Error(fmt.Errorf("a\nb: %w", io.EOF)); err.Error() != `a\nb: EOF` || !errors.Is(err, io.EOF) {
		t.Errorf("got %q", err)
	}
}
