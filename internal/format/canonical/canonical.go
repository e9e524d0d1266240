// Package canonical writes and compares JSON in the form of RFC 8785.
package canonical

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/gowebpki/jcs"

	"github.com/rvctl/rvctl/internal/input"
)

// Marshal returns the RFC 8785 form of a document that we sign.
func Marshal(v any) ([]byte, error) {
	data, err := json.Marshal(v, json.Deterministic(true))
	if err != nil {
		return nil, err
	}
	return jcs.Transform(data)
}

// JSON returns the RFC 8785 form of untrusted JSON.
func JSON(data []byte) ([]byte, error) {
	// The limits come first, as jcs builds a tree with some 200 bytes for each value.
	if err := input.JSON(data, new(jsontext.Value)); err != nil {
		return nil, err
	}
	text, err := jcs.Transform(data)
	if err == nil {
		return text, nil
	}
	// RFC 8785 has no form for a number like 1e999. In the digests that stores
	// hold, it counts as the largest float64.
	clamped, err := jsontext.AppendFormat(nil, data, jsontext.CanonicalizeRawInts(true), jsontext.CanonicalizeRawFloats(true))
	if err != nil {
		return nil, err
	}
	return jcs.Transform(clamped)
}

// Same reports whether a and b differ at most in spacing, order and escapes.
func Same(a, b []byte) bool {
	if bytes.Equal(a, b) {
		return true
	}
	canonicalA, errA := JSON(a)
	canonicalB, errB := JSON(b)
	return errA == nil && errB == nil && bytes.Equal(canonicalA, canonicalB)
}

// CheckNumbers refuses a number that RFC 8785 would silently round.
func CheckNumbers(data []byte) error {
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
