package nvidia

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
)

// These claims of the platform hold for each device.
const (
	overallResult = "x-nvidia-overall-att-result"
	claimsVersion = "x-nvidia-ver"
)

// A detachedEAT is one token for the platform, which holds a digest of each device's token:
//
//	[["JWT", "<platform>"], {"GPU-0": "<device>", "SWITCH-0": "<device>"}]
type detachedEAT struct {
	platform string
	devices  map[string]string
}

func parseEAT(text []byte) (*detachedEAT, error) {
	var parts []json.RawMessage
	if err := evidence.JSON(text, &parts); err != nil {
		return nil, err
	}
	var head []string
	var eat detachedEAT
	if len(parts) != 2 || input.JSON(parts[0], &head) != nil || len(head) != 2 || head[0] != "JWT" || input.JSON(parts[1], &eat.devices) != nil {
		return nil, errors.New(`is not a detached EAT, which looks like [["JWT", "…"], {"GPU-0": "…"}]`)
	}
	eat.platform = head[1]
	return &eat, checkCount(len(eat.devices))
}

func verifyEAT(text []byte, opts evidence.Options) (*evidence.Result, error) {
	eat, err := parseEAT(text)
	if err != nil {
		return nil, err
	}
	profile := jwt.Profile{Algorithms: []jose.SignatureAlgorithm{jose.ES384}}
	result := &evidence.Result{}
	platform, err := profile.Verify([]byte(eat.platform), opts, result)
	if err != nil {
		return nil, err
	}
	if err := eat.checkDigests(platform); err != nil {
		return nil, err
	}
	result.Passed("device-digests")

	nonce := claims.String(platform, "eat_nonce")
	// GPU-2 comes before GPU-10.
	for _, name := range slices.SortedFunc(maps.Keys(eat.devices), func(a, b string) int { return cmp.Or(len(a)-len(b), cmp.Compare(a, b)) }) {
		class, _, _ := strings.Cut(strings.ToLower(name), "-")
		if class != "gpu" && class != "switch" {
			return nil, fmt.Errorf("the device %.40q is neither a GPU nor a switch", name)
		}
		set, err := profile.Verify([]byte(eat.devices[name]), opts, &evidence.Result{})
		if err != nil {
			return nil, fmt.Errorf("%.40q: %w", name, err)
		}
		if own, ok := set["eat_nonce"]; ok && own != nonce {
			return nil, fault.Refuse(evidence.ReportDataMismatch, "%.40q answered another nonce than the platform's", name)
		}
		set[overallResult] = platform[overallResult] == true
		set["report_data"] = nonce
		if delete(set, claimsVersion); platform[claimsVersion] != nil {
			set[claimsVersion] = platform[claimsVersion]
		}
		result.Devices = append(result.Devices, evidence.Device{Class: class, Claims: set, Debug: set["dbgstat"] != "disabled"})
	}
	result.Passed("device-signatures")
	return result, bindNonce(opts, jwt.Hex(nonce), result)
}

// checkDigests wants the devices to be exactly those that the platform's token lists.
func (eat *detachedEAT) checkDigests(platform map[string]any) error {
	listed, _ := platform["submods"].(map[string]any)
	for _, name := range slices.Sorted(maps.Keys(listed)) {
		if _, ok := eat.devices[name]; !ok {
			return fault.Refuse("device-mismatch", "the platform's token lists %.40q, whose own token is missing", name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(eat.devices)) {
		sum := sha256.Sum256([]byte(eat.devices[name]))
		if !bytes.Equal(listedDigest(listed[name]), sum[:]) {
			return fault.Refuse("device-mismatch", "the token of %.40q is not one that the platform's token lists", name)
		}
	}
	return nil
}

// listedDigest reads ["DIGEST", ["SHA-256", "<hex>"]], and returns nil for anything else.
func listedDigest(entry any) []byte {
	outer := claims.List(entry)
	if len(outer) != 2 || outer[0] != "DIGEST" {
		return nil
	}
	inner := claims.List(outer[1])
	if len(inner) != 2 || inner[0] != "SHA-256" && inner[0] != "SHA256" {
		return nil
	}
	return jwt.Hex(claims.String(inner[1]))
}

func bindNonce(opts evidence.Options, nonce []byte, result *evidence.Result) error {
	opts.InitData = nil
	return jwt.Bind(jwt.Fitted(opts, nonceSize, 0), nonce, nil, result)
}
