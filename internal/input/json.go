package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strconv"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/printable"
)

// JSON decodes data into v and ignores members that v lacks. Unlike
// encoding/json it matches member names exactly and refuses a name that stands
// twice, so that no two readers can see different documents.
func JSON(data []byte, v any) error { return JSONWithin(data, v, maxJSONValues) }

// JSONWithin is [JSON] for a kind of document that never has more than maxValues values.
func JSONWithin(data []byte, v any, maxValues int) error {
	if len(bytes.TrimSpace(data)) == 0 {
		return errors.New("is empty, but should hold JSON")
	}
	if err := checkShape(data, maxValues); err != nil {
		return err
	}
	if err := json.Unmarshal(data, v); err != nil {
		return explainJSON(data, err)
	}
	return nil
}

var errTooDeep = fmt.Errorf("is nested deeper than the limit of %d levels", MaxDepth)

const (
	// maxMembers bounds one object, whose every name the decoder remembers to find duplicates.
	maxMembers = 200_000
	// maxJSONValues bounds a document, since a value of two bytes may take a hundred once decoded.
	maxJSONValues = 2_000_000
)

// checkShape applies the limits in one quick pass, and leaves bad syntax to the decoder.
func checkShape(data []byte, maxValues int) error {
	var members [MaxDepth + 1]int // at each open level
	depth, values, inString := 0, 1, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '"':
			inString = !inString
		case inString && c == '\\':
			i++
		case inString:
		case c == '{' || c == '[':
			if depth++; depth > MaxDepth {
				return errTooDeep
			}
			members[depth] = 0
			values++
		case c == ',':
			values++
		case c == '}' || c == ']':
			depth = max(0, depth-1)
		case c == ':':
			if members[depth]++; members[depth] > maxMembers {
				return fmt.Errorf("has an object with more than the limit of %d members", maxMembers)
			}
		}
		if values > maxValues {
			return fmt.Errorf("has more than the limit of %d JSON values", maxValues)
		}
	}
	return nil
}

func explainJSON(data []byte, err error) error {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		line := lineAt(data, int(syntax.ByteOffset))
		switch stray := strayInJSON(data[min(int(syntax.ByteOffset), len(data)):]); {
		case stray != "":
			return fmt.Errorf("line %d: %s", line, stray)
		case errors.Is(err, jsontext.ErrDuplicateName):
			return fmt.Errorf("line %d: duplicate JSON key %.200q", line, syntax.JSONPointer.LastToken())
		case errors.Is(err, io.ErrUnexpectedEOF):
			return errors.New("the JSON ends too early; was the file cut off?")
		}
		return fmt.Errorf("line %d: not valid JSON: %w", line, syntax.Err)
	}
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok {
		where := "the document"
		if semantic.JSONPointer != "" {
			where = printable.Line(string(semantic.JSONPointer))
		}
		if semantic.JSONKind == '0' && errors.Is(semantic.Err, strconv.ErrSyntax) {
			return fmt.Errorf("%s should be a whole number in plain digits, not %.40s", where, semantic.JSONValue)
		}
		if semantic.Err != nil {
			return fmt.Errorf("%s: %w", where, semantic.Err)
		}
		if semantic.GoType != nil {
			return fmt.Errorf("%s should be %s", where, describeType(semantic.GoType))
		}
	}
	return err
}

func describeType(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Pointer:
		return describeType(t.Elem())
	case reflect.Struct, reflect.Map:
		return "a set of keys and values"
	case reflect.Slice, reflect.Array:
		if t.Elem().Kind() == reflect.Uint8 {
			return "base64 text"
		}
		return "a list"
	case reflect.String:
		return "text"
	case reflect.Bool:
		return "true or false"
	case reflect.Float32, reflect.Float64:
		return "a number"
	default:
		return "a whole number"
	}
}

// CountsOver reports whether the JSON array or object in data has more than
// limit items. It stops there, so a limit is checked before any item is kept.
func CountsOver(data []byte, limit int) bool {
	decoder := jsontext.NewDecoder(bytes.NewBuffer(data), jsontext.AllowDuplicateNames(true))
	open, err := decoder.ReadToken()
	if err != nil {
		return false
	}
	if open.Kind() == '{' {
		limit *= 2 // a name and a value
	}
	for range limit + 1 {
		if decoder.SkipValue() != nil {
			return false
		}
	}
	return true
}
