package initdata

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/pelletier/go-toml/v2"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
)

// maxItems bounds the keys and list items of a document, because go-toml compares
// each key with all before it. Initdata has a handful, and the files in it some dozens.
const maxItems = 1000

// Table decodes TOML within the limits: initdata, or one of the files in it.
func Table(text []byte) (map[string]any, error) {
	if err := checkShape(text); err != nil {
		return nil, err
	}
	var table map[string]any
	err := toml.Unmarshal(text, &table)
	if at, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := at.Position()
		return nil, fmt.Errorf("is not TOML: line %d: %w", line, printable.Error(err))
	} else if err != nil {
		return nil, fmt.Errorf("is not TOML: %w", printable.Error(err))
	}
	return table, nil
}

// checkShape applies the limits in one quick pass, and leaves bad syntax to the decoder.
func checkShape(text []byte) error {
	var items, brackets, dots int
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"', '\'':
			i += stringLength(text[i:]) - 1
		case '#':
			comment, _, _ := bytes.Cut(text[i:], []byte("\n"))
			i += len(comment) - 1
		case '[', '{':
			items++
			brackets++
		case ']', '}':
			brackets, dots = max(0, brackets-1), 0
		case '.':
			items++
			dots++
		case '=', ',':
			items++
			dots = 0
		case '\n':
			dots = 0
		}
		if brackets+dots > input.MaxDepth {
			return fmt.Errorf("is nested deeper than the limit of %d levels", input.MaxDepth)
		}
		if items > maxItems {
			return fmt.Errorf("has more than the limit of %d TOML keys and list items", maxItems)
		}
	}
	return nil
}

// stringLength measures the string that text starts with, quotes included.
func stringLength(text []byte) int {
	quote, closing := text[0], text[:1]
	if bytes.HasPrefix(text, []byte{quote, quote, quote}) {
		closing = text[:3]
	}
	for i := len(closing); i < len(text); i++ {
		switch {
		case text[i] == '\\' && quote == '"':
			i++
		case text[i] == quote && bytes.HasPrefix(text[i:], closing):
			end := i + len(closing)
			for len(closing) == 3 && end < len(text) && text[end] == quote { // its content may end in quotes
				end++
			}
			return end
		}
	}
	return len(text)
}
