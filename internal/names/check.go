package names

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee"
)

// Mend returns what one item of a value was meant to be, or says why it can never match.
// An item that can match as it is comes back unchanged, so that its payload stays the same.
func (n Name) Mend(item any) ([]any, error) {
	_, isText := item.(string)
	text := Unquote(textOf(item))
	_, isLeast := n.Least(item)
	switch {
	case !n.Known() || isLeast:
		return []any{item}, nil
	case item == nil:
		return nil, errors.New("null matches no claim; remove that item")
	case n.Type.Is(Level) || n.Type.Is(Number):
		return n.mendNumbers(item, text)
	case claims.Get(item, "min") != nil:
		return nil, errors.New("only SEV-SNP's patch levels, such as snp_microcode, can be {min: N}; list each value that is allowed")
	case n.Type.Is(Flag):
		if _, ok := flagOf(item); !ok {
			return nil, fmt.Errorf("%.80s is no flag; write true or false", claims.Text(item))
		}
	case n.Type.Is(Text) && text == "":
		return nil, fmt.Errorf("%.80s is no text", claims.Text(item))
	case n.Type.Is(Text):
		item = text
	case isText && n.takesBase64(item.(string)):
	case n.Type.Sizes != nil:
		digest, err := input.Hex(text)
		if err != nil || !slices.Contains(n.Type.Sizes, len(digest)) {
			return nil, fmt.Errorf("%.140s is not %d hex digits, so it can never match; copy the whole value again", claims.Text(item), 2*n.Type.Sizes[0])
		}
		item = hex.EncodeToString(digest)
	}
	return []any{item}, nil
}

// Unquote removes the white space and the quotes, curly ones too, that copying leaves around a value.
func Unquote(text string) string { return strings.Trim(text, " \t\r\n\u00a0\"'“”‘’„«»") }

// MostlyHex tells damaged hex from base64. With one wrong letter, 64 hex digits read as 48 bytes of base64.
func MostlyHex(text string) bool {
	others := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.ASCII_Hex_Digit, r) {
			return -1
		}
		return r
	}, text)
	return len(others) <= 4 && strings.ContainsAny(text, "0123456789")
}

// takesBase64 reports whether text is one of SNP's digests, in any spelling that Trustee's claims have had.
func (n Name) takesBase64(text string) bool {
	if _, err := hex.DecodeString(text); err != nil && MostlyHex(text) || strings.ContainsAny(text, "\r\n") {
		return false
	}
	return IsSNPMeasurement(n.Name, "") && trustee.Digest(text, 48) != nil ||
		n.Claim == InitData && n.For(snp) && trustee.Digest(text, 32) != nil
}

func (n Name) mendNumbers(item any, text string) (items []any, err error) {
	_, isText := item.(string)
	if _, ok := numberOf(item); ok && (isText || !n.For(azureSNP)) {
		return []any{item}, nil
	}
	for part := range strings.SplitSeq(text, ",") {
		number, ok := numberOf(strings.TrimSpace(part))
		switch {
		case !ok && n.Type.Is(Level):
			return nil, fmt.Errorf("%.80s is no patch level; write a number from 0 to 255, a list such as [3, 4], or {min: 3} for 3 and later", claims.Text(item))
		case !ok:
			return nil, fmt.Errorf("%.80s is not a number from 0 to 255", claims.Text(item))
		case n.For(azureSNP): // whose claims are text in every version
			items = append(items, strconv.Itoa(int(number)))
		default:
			items = append(items, json.Number(strconv.Itoa(int(number))))
		}
	}
	return items, nil
}

// CheckMeasured says why a digest of some size, from a kind with these parameters, can never match under this name.
func (n Name) CheckMeasured(kind string, parameters map[string]string, size int) error {
	if !n.Known() || n.Type.Is(Any) || n.Type.Is(Text) {
		return nil
	}
	if form := parameters["as"]; IsInitData(kind) && n.Form != "" && form != n.Form && (form == PCR8 || n.Form == PCR8 || size != n.Type.Sizes[0]) {
		return fmt.Errorf("%s holds init data in the form %s, and this is the form %s; correct `as` or the name", n.Name, n.Form, form)
	}
	register, _ := strconv.Atoi(parameters["register"])
	own := map[string]string{
		"snp": "snp_launch_measurement", "mrtd": "mr_td", "pcr11": "pcr11",
		"rtmr": fmt.Sprintf("rtmr_%d", register), "pcrs": fmt.Sprintf("pcr%02d", register),
		"disk": fmt.Sprintf("pcr%02d", register),
	}[kind]
	if IsInitData(kind) && n.Role == Launch {
		own = InitData
	}
	switch {
	case n.Uses[0].Rego == "" || own == "snp_launch_measurement" && IsSNPMeasurement(n.Name, ""):
	case own != "" && Lookup(own).Claim != n.Claim:
		return fmt.Errorf("this value is for %s, and can never match %s; correct the name", own, n.Name)
	case kind == "uki" && n.Name != "tdvfkernel":
		return fmt.Errorf("the kind uki gives a file's digest, which can never match %s; the kind pcr11 gives a register's value", n.Name)
	}
	if !slices.Contains(n.Type.Sizes, size) {
		return fmt.Errorf("a digest of %d bytes can never match %s, which is %s; correct the name or the algorithm", size, n.Name, n.Type)
	}
	return nil
}

func (t Type) String() string {
	if t.Sizes != nil {
		return fmt.Sprintf("%d bytes", t.Sizes[0])
	}
	return "a " + t.name
}

// NearMiss returns the well-known name that another is most likely a slip for, or "".
func NearMiss(name string) string {
	if Lookup(name).Known() {
		return ""
	}
	if found := anyPCR.FindStringSubmatch(name); found != nil {
		number, _ := strconv.Atoi(found[1])
		pcr := fmt.Sprintf("pcr%02d", number)
		for _, near := range []string{letters(name)[:3] + "_" + pcr, pcr} {
			if Lookup(near).Known() {
				return near
			}
		}
		return ""
	}
	typed, best := letters(name), ""
	switch typed {
	case "hostdata":
		return "snp_host_data"
	case "launchmeasurement", "snpmeasurement":
		return "snp_launch_measurement"
	}
	for _, n := range All() {
		// Short names are a letter or two from many honest ones.
		known, slips := letters(n.Name), min(2, len(typed)/7)
		if typed == known {
			return n.Name
		} else if best == "" && max(len(typed)-len(known), len(known)-len(typed)) <= slips && levenshtein.ComputeDistance(typed, known) <= slips {
			best = n.Name
		}
	}
	return best
}

var separators = strings.NewReplacer("_", "", "-", "", ".", "", " ", "")

func letters(name string) string { return separators.Replace(strings.ToLower(name)) }
