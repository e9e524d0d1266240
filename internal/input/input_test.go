package input

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestText(t *testing.T) {
	for _, saved := range []string{
		"é: 1\n", "\xef\xbb\xbfé: 1\r\n", "é: 1\r",
		"\xff\xfe\xe9\x00:\x00 \x001\x00\r\x00\n\x00", "\xfe\xff\x00\xe9\x00:\x00 \x001\x00\n", "\xe9\x00:\x00 \x001\x00\n\x00",
	} {
		if got, err := Text([]byte(saved)); err != nil || string(got) != "é: 1\n" {
			t.Errorf("Text(%q) = %q, %v", saved, got, err)
		}
	}
	_, err := Text([]byte("caf\xe9"))
	wantError(t, err, "save it as UTF-8")
	_, err = Text([]byte("\xff\xfea\x00b"))
	wantError(t, err, "damaged UTF-16")
}

func TestReadFileNamesTheFileAndTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "big.json")
	_, err := ReadFile(path)
	wantError(t, err, path+": no such file")
	if err := os.WriteFile(path, make([]byte, MaxSize+1), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err = ReadFile(path)
	wantError(t, err, path+": larger than the limit of 32 MiB")
}

func TestJSON(t *testing.T) {
	var v struct {
		Name string `json:"name"`
	}
	if err := JSON([]byte(`{"name":"[[[\"","Name":"other"}`), &v); err != nil || v.Name != `[[["` {
		t.Errorf("got %q, %v", v.Name, err)
	}
	wantError(t, JSON([]byte("{\n\"name\":\"a\",\n\"name\":\"b\"}"), &v), `line 3: duplicate JSON key "name"`)
	wantError(t, JSON([]byte(`{"name":1}`), &v), "/name should be text")
	var anything any
	nested := func(n int) []byte { return []byte(strings.Repeat("[", n) + strings.Repeat("]", n)) }
	if err := JSON(nested(MaxDepth), &anything); err != nil {
		t.Error(err)
	}
	wantError(t, JSON(nested(MaxDepth+1), &anything), "limit of 64 levels")
	wantError(t, JSON([]byte("{"+strings.Repeat(`"":0,`, maxMembers+1)), &anything), "limit of 200000 members")
}

func TestCountsOver(t *testing.T) {
	for text, want := range map[string]bool{
		`[1,[2,3]]`: false, `[1,2,3]`: true, `{"a":1,"b":[1,2,3]}`: false, `{"a":1,"b":2,"c":3}`: true, `3`: false, ``: false,
	} {
		if got := CountsOver([]byte(text), 2); got != want {
			t.Errorf("CountsOver(%s, 2) = %v", text, got)
		}
	}
}

type yamlSample struct {
	Version string            `yaml:"version"`
	Items   []string          `yaml:"items"`
	Extra   map[string]string `yaml:"extra"`
}

func TestYAML(t *testing.T) {
	var got yamlSample
	err := YAML([]byte("---\nversion: 1.10\nitems: 0012\nextra: {<<: {a: no, b: 1e3}, b: 0x1F}\n---\n"), &got)
	want := yamlSample{"1.10", []string{"0012"}, map[string]string{"a": "no", "b": "0x1F"}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}

	bomb := "extra:\n  a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		bomb += fmt.Sprintf("  a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	for text, want := range map[string]string{
		"vershun: 1":                `line 1: unknown key "vershun"; did you mean "version"?`,
		"zzz: 1":                    "use one of: extra, items, version",
		"version: 1\nversion: 2":    `line 2: duplicate key "version"`,
		"version: 1\n---\nitems: a": "second YAML document",
		"items: [a, ~]":             "has no value",
		"items:\n\t- a":             "indent with spaces",
		"items: a\nversion:\u00a01": "line 2: has a no-break space",
		"items: &a [*a]":            "limit of 64 levels",
		bomb:                        "counting what its aliases repeat",
		"items: [" + strings.Repeat("a,", 1<<20) + "]": "more than the limit",
	} {
		wantError(t, YAML([]byte(text), &yamlSample{}), want)
	}
}

func TestHex(t *testing.T) {
	for _, text := range []string{"0aff", " 0AFF\n", "0x0aFF", "sha256:0aff", "SHA-384:0X0AFF"} {
		if got, err := Hex(text); err != nil || string(got) != "\x0a\xff" {
			t.Errorf("Hex(%q) = %x, %v", text, got, err)
		}
	}
	_, err := Hex("abc")
	wantError(t, err, "even number of hex digits")
}

func TestTime(t *testing.T) {
	want := time.Date(2027, 12, 1, 0, 0, 0, 0, time.UTC)
	for _, text := range []string{
		"2027-12-01", "2027-12-1", "2027/12/01", "20271201", "1 Dec 2027", "December 1, 2027", "01-dec-2027",
		"2027-12-01T00:00:00Z", "2027-12-01t00:00:00.000z", "2027-12-01 00:00", "2027-12-01 02:00:00 +0200", "2027-12-01 00:00:00 UTC",
	} {
		if got, err := Time(text); err != nil || !got.Equal(want) {
			t.Errorf("Time(%q) = %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{"01/12/2027": "ambiguous", "1.12.27": "ambiguous", "2027-02-30": "not a date", "0001-01-01": "before 1970"} {
		_, err := Time(text)
		wantError(t, err, want)
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"30d": 720 * time.Hour, "2w": 336 * time.Hour, "1h30m": 90 * time.Minute, "10000d": 240000 * time.Hour} {
		if got, err := Duration(text); err != nil || got != want {
			t.Errorf("Duration(%q) = %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"30", "-1h", "99999999w"} {
		_, err := Duration(text)
		wantError(t, err, "not a length of time")
	}
}

func FuzzReaders(f *testing.F) {
	f.Add([]byte("version: &v 1.10\nitems: [*v]\nextra: {<<: {a: b}}\n---\n"))
	f.Add([]byte("\xff\xfe{\x00}\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := Text(data)
		if err != nil {
			return
		}
		if strings.ContainsAny(string(text), "\r\x00") {
			t.Fatalf("Text left %q", text)
		}
		_, _ = YAML(text, &yamlSample{}), JSON(text, new(any))
		_ = CountsOver(text, 3)
	})
}

func TestJSONValuesAreBounded(t *testing.T) {
	var anything any
	wantError(t, JSON([]byte("["+strings.Repeat("0,", maxJSONValues)), &anything), "limit of 2000000 JSON values")
	five := []byte(`{"a,[": [1, 2], "b": ",,{"}`)
	if err := JSONWithin(five, &anything, 5); err != nil {
		t.Error(err)
	}
	wantError(t, JSONWithin(five, &anything, 4), "limit of 4 JSON values")
}

func TestNamesInErrorsStayOnOneLine(t *testing.T) {
	_, err := ReadFile("a\nverified")
	wantError(t, err, `a\nverified: no such file`)
	wantError(t, JSON([]byte(`{"a\nverified": ""}`), new(map[string]int)), `/a\nverified should be a whole number`)
}

func TestEveryLineEndBecomesLF(t *testing.T) {
	if got, err := Text([]byte("\na\r\r\nb\r\n\nc\r")); err != nil || string(got) != "\na\n\nb\n\nc\n" {
		t.Errorf("got %q, %v", got, err)
	}
}
