package printable

import "testing"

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
