package psa

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/fxamacker/cbor/v2"
)

// maxComponents bounds a token's software components.
const maxComponents = 256

// A layout is the CBOR key of each claim in one profile.
type layout struct {
	profile, nonce, instanceID, clientID, lifecycle, implementationID int
	bootSeed, components, certification, service                      int
}

const firstProfile = "PSA_IOT_PROFILE_1"

var layouts = map[string]layout{
	"tag:psacertified.org,2023:psa#tfm": {265, 10, 256, 2394, 2395, 2396, 268, 2399, 2398, 2400},
	"http://arm.com/psa/2.0.0":          {265, 10, 256, 2394, 2395, 2396, 2397, 2399, 2398, 2400},
	firstProfile:                        {-75000, -75008, -75009, -75001, -75002, -75003, -75004, -75006, -75005, -75010},
}

type token struct {
	profile, certification, service               string
	nonce, instanceID, implementationID, bootSeed []byte
	clientID                                      int32
	lifecycle                                     uint16
	components                                    []component
}

type component struct {
	Type        string `cbor:"1,keyasint"`
	Measurement []byte `cbor:"2,keyasint"`
	Version     string `cbor:"4,keyasint"`
	SignerID    []byte `cbor:"5,keyasint"`
	Description string `cbor:"6,keyasint"`
}

func parseClaims(payload []byte) (*token, error) {
	decoder, err := cbor.DecOptions{DupMapKey: cbor.DupMapKeyEnforcedAPF, MaxArrayElements: maxComponents}.DecMode()
	if err != nil {
		return nil, err
	}
	var set map[any]cbor.RawMessage
	if err := decoder.Unmarshal(payload, &set); err != nil {
		return nil, err
	}
	var problems []error
	read := func(name string, key int, into any, required bool) {
		raw, ok := set[int64(key)]
		if key >= 0 {
			raw, ok = set[uint64(key)]
		}
		if !ok && required {
			problems = append(problems, fmt.Errorf("the %s is missing", name))
		} else if ok && decoder.Unmarshal(raw, into) != nil {
			problems = append(problems, fmt.Errorf("the %s has the wrong type or size", name))
		}
	}

	// Only the first profile need not name itself.
	t := &token{profile: firstProfile}
	read("profile", 265, &t.profile, false)
	keys := layouts[t.profile]
	read("profile", keys.profile, &t.profile, false)
	if known, ok := layouts[t.profile]; !ok || known != keys {
		return nil, fmt.Errorf("unknown profile %q", t.profile)
	}
	read("nonce", keys.nonce, &t.nonce, true)
	read("instance id", keys.instanceID, &t.instanceID, true)
	read("client id", keys.clientID, &t.clientID, true)
	read("security lifecycle", keys.lifecycle, &t.lifecycle, true)
	read("implementation id", keys.implementationID, &t.implementationID, true)
	read("boot seed", keys.bootSeed, &t.bootSeed, false)
	read("list of software components", keys.components, &t.components, t.profile != firstProfile)
	read("certification reference", keys.certification, &t.certification, false)
	read("verification service", keys.service, &t.service, false)
	if len(problems) > 0 {
		return nil, errors.Join(problems...)
	}
	return t, t.checkSizes()
}

func (t *token) checkSizes() error {
	isHash := func(b []byte) bool { return slices.Contains([]int{32, 48, 64}, len(b)) }
	switch {
	case !isHash(t.nonce):
		return fmt.Errorf("the nonce has %d bytes, not 32, 48 or 64", len(t.nonce))
	case len(t.instanceID) != 33:
		return fmt.Errorf("the instance id has %d bytes, not 33", len(t.instanceID))
	case len(t.implementationID) != 32:
		return fmt.Errorf("the implementation id has %d bytes, not 32", len(t.implementationID))
	case slices.ContainsFunc(t.components, func(c component) bool { return !isHash(c.Measurement) }):
		return errors.New("a software component has no measurement of 32, 48 or 64 bytes")
	}
	return nil
}

// secured reports whether the device is in the one state with no debug access.
func (t *token) secured() bool { return t.lifecycle>>8 == 0x30 }

func (t *token) named() map[string]any {
	b64 := base64.StdEncoding.EncodeToString
	components := []any{}
	for _, c := range t.components {
		components = append(components, withoutEmpty(map[string]any{
			"measurement-type":        c.Type,
			"measurement-value":       b64(c.Measurement),
			"version":                 c.Version,
			"signer-id":               b64(c.SignerID),
			"measurement-description": c.Description,
		}))
	}
	return withoutEmpty(map[string]any{
		"eat-profile":                        t.profile,
		"psa-nonce":                          b64(t.nonce),
		"psa-instance-id":                    b64(t.instanceID),
		"psa-implementation-id":              b64(t.implementationID),
		"psa-boot-seed":                      b64(t.bootSeed),
		"psa-client-id":                      json.Number(strconv.Itoa(int(t.clientID))),
		"psa-security-lifecycle":             json.Number(strconv.Itoa(int(t.lifecycle))),
		"psa-certification-reference":        t.certification,
		"psa-verification-service-indicator": t.service,
		"psa-software-components":            components,
		"report_data":                        b64(t.nonce),
	})
}

func withoutEmpty(set map[string]any) map[string]any {
	maps.DeleteFunc(set, func(_ string, value any) bool { return value == "" })
	return set
}
