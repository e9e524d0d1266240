package initdata

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"maps"
	"testing"
)

const document = "algorithm = 'sha256'\n[data]\n'aa.toml' = 'text'\n"

func annotation(t testing.TB, text []byte) string {
	t.Helper()
	var packed bytes.Buffer
	w, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
	if _, err := w.Write(text); err != nil || w.Close() != nil {
		t.Fatal("cannot compress")
	}
	return base64.StdEncoding.EncodeToString(packed.Bytes())
}

func TestParse(t *testing.T) {
	doc, err := Parse([]byte(document))
	if err != nil {
		t.Fatal(err)
	}
	const want = "a27419323ab904f5a638d230f0ab168b7fd23b58493301765e37db62f5194828" // from sha256sum
	if hex.EncodeToString(doc.Digest) != want || !maps.Equal(doc.Data, map[string]string{"aa.toml": "text"}) {
		t.Errorf("got %+v", doc)
	}
}

func TestAnnotationIsBounded(t *testing.T) {
	if _, err := DecodeAnnotation(annotation(t, make([]byte, maxSize+1))); !errors.Is(err, errTooLarge) {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(document)
	f.Add(annotation(f, []byte(document)))
	f.Fuzz(func(t *testing.T, text string) {
		data, err := DecodeAnnotation(text)
		if err != nil {
			data = []byte(text)
		}
		sizes := map[string]int{"sha256": 32, "sha384": 48, "sha512": 64}
		if doc, err := Parse(data); err == nil && (len(doc.Digest) == 0 || len(doc.Digest) != sizes[doc.Algorithm]) {
			t.Errorf("got %+v", doc)
		}
	})
}
