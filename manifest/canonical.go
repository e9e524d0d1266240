package manifest

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/gowebpki/jcs"
)

// marshalCanonical returns the RFC 8785 form of a document that we sign.
func marshalCanonical(v any) ([]byte, error) {
	data, err := json.Marshal(v, json.Deterministic(true))
	if err != nil {
		return nil, err
	}
	return jcs.Transform(data)
}

// canonical returns the RFC 8785 form of untrusted JSON. Package jcs is not fit
// for that: it takes quadratic time in the members of an object.
func canonical(data []byte) ([]byte, error) {
	value := jsontext.Value(bytes.Clone(data))
	err := value.Canonicalize()
	return value, err
}

// sameJSON reports whether a and b differ at most in spacing, order and escapes.
func sameJSON(a, b []byte) bool {
	if bytes.Equal(a, b) {
		return true
	}
	canonicalA, errA := canonical(a)
	canonicalB, errB := canonical(b)
	return errA == nil && errB == nil && bytes.Equal(canonicalA, canonicalB)
}

// checkNumbers refuses a number that RFC 8785 would silently round.
func checkNumbers(data []byte) error {
	decoder := jsontext.NewDecoder(bytes.NewBuffer(data))
	for {
		token, err := decoder.ReadToken()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if token.Kind() != '0' {
			continue
		}
		if number, err := token.Float(); err != nil || math.Abs(number) >= 1<<53 {
			return fmt.Errorf("the number %.40s is too large for canonical JSON, which would round it; write it as text", token.String())
		}
	}
}

func sha256Digest(data []byte) string {
	sum := sha256.Sum256(data)
	return "sha256:" + hex.EncodeToString(sum[:])
}
