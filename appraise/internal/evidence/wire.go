package evidence

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
)

// Unwrap tells the two forms of evidence apart. It returns JSON as text that
// [JSON] reads, and anything else as a raw report, which may have been
// written in hex or base64.
func Unwrap(data []byte) (content []byte, isJSON bool, err error) {
	if content, isJSON, err = unwrap(data); !isJSON && bytes.HasPrefix(content, []byte("HCLA")) {
		return nil, false, errors.New(`this is an Azure HCL report, which by itself says nothing of the guest; ` +
			`put it with the vTPM's quote in Trustee's JSON, as "hcl_report", and use --tee az-snp-vtpm or az-tdx-vtpm`)
	}
	return content, isJSON, err
}

func unwrap(data []byte) (content []byte, isJSON bool, err error) {
	if len(data) > input.MaxSize {
		return nil, false, input.ErrTooLarge
	}
	text, err := input.Text(data)
	if err != nil {
		return data, false, nil //nolint:nilerr // What is not text is a raw report.
	}
	trimmed := bytes.TrimSpace(text)
	if len(trimmed) == 0 {
		return nil, false, errors.New("the evidence is empty")
	}
	if input.IsJSON(trimmed) {
		return text, true, nil
	}
	joined := input.WithoutSpace(string(trimmed))
	if raw, err := hex.DecodeString(strings.TrimPrefix(joined, "0x")); err == nil {
		return raw, false, nil
	}
	if raw, err := decodeBase64(joined); err == nil {
		return raw, false, nil
	}
	return nil, false, errors.New("the evidence is text, but not a JSON object, hex or base64")
}

// DecodeJSON reads evidence of a kind that has no raw form.
func DecodeJSON(data []byte, v any) error {
	text, isJSON, err := Unwrap(data)
	if err != nil {
		return err
	}
	if !isJSON {
		return errors.New("this kind of evidence has several parts, so it must be a JSON object")
	}
	return JSON(text, v)
}

// maxValues leaves room for the largest event log of any firmware, as a list of bytes.
const maxValues = 500_000

// JSON is [input.JSON] within the limit for evidence.
func JSON(text []byte, v any) error { return input.JSONWithin(text, v, maxValues) }

// Bytes is a byte string that JSON spells as a list of numbers or in base64.
type Bytes []byte

// UnmarshalJSON implements [json.Unmarshaler].
func (b *Bytes) UnmarshalJSON(data []byte) (err error) {
	*b, err = decodeBytes(data, "base64", decodeBase64)
	return err
}

// HexBytes is a byte string that JSON spells as a list of numbers or in hex.
type HexBytes []byte

// UnmarshalJSON implements [json.Unmarshaler].
func (b *HexBytes) UnmarshalJSON(data []byte) (err error) {
	*b, err = decodeBytes(data, "hex", hex.DecodeString)
	return err
}

// maxListSize bounds the JSON of a [List], which takes far more memory once decoded.
const maxListSize = 1 << 20

// A List is a short JSON list within evidence, such as PCRs or certificates.
type List[T any] []T

// UnmarshalJSON implements [json.Unmarshaler].
func (l *List[T]) UnmarshalJSON(data []byte) error {
	if len(data) > maxListSize {
		return fmt.Errorf("is larger than the limit of %d MiB for this list", maxListSize>>20)
	}
	return input.JSON(data, (*[]T)(l))
}

func decodeBytes(data []byte, encoding string, decode func(string) ([]byte, error)) ([]byte, error) {
	if list, ok := bytes.CutPrefix(data, []byte("[")); ok {
		return decodeList(bytes.TrimSpace(bytes.TrimSuffix(list, []byte("]"))))
	}
	var text string
	if err := json.Unmarshal(data, &text); err == nil {
		if decoded, err := decode(text); err == nil {
			return decoded, nil
		}
	}
	return nil, errors.New("should be " + encoding + " text or a list of bytes")
}

// decodeList reads the inside of a JSON list. SNP evidence has thousands of
// numbers, for which reflection would cost as much as the signature.
func decodeList(list []byte) ([]byte, error) {
	decoded := make([]byte, 0, len(list)/3)
	if len(list) == 0 {
		return decoded, nil
	}
	for item := range bytes.SplitSeq(list, []byte(",")) {
		n, err := strconv.ParseUint(string(bytes.TrimSpace(item)), 10, 8)
		if err != nil {
			return nil, errors.New("should list only numbers from 0 to 255")
		}
		decoded = append(decoded, byte(n))
	}
	return decoded, nil
}

// decodeBase64 reads either alphabet, padded or not: Trustee uses three of the four.
func decodeBase64(text string) ([]byte, error) {
	encoding := base64.RawStdEncoding
	if strings.ContainsAny(text, "-_") {
		encoding = base64.RawURLEncoding
	}
	return encoding.Strict().DecodeString(strings.TrimRight(text, "="))
}
