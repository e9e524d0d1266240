package appraise

import (
	"cmp"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/gowebpki/jcs"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee"
)

// A binding is the values that evidence must hold, and the claims that they stand for.
type binding struct {
	reportData, initData          []byte
	runtimeClaims, initDataClaims any
}

func newBinding(r Request, version trustee.Version) (*binding, error) {
	hash, known := trustee.RuntimeHashes[cmp.Or(r.RuntimeHash, "sha384")]
	switch {
	case !known:
		return nil, &RequestError{"RuntimeHash", input.Unknown("hash algorithm", r.RuntimeHash, slices.Sorted(maps.Keys(trustee.RuntimeHashes)))}
	case r.RuntimeRaw != nil && r.RuntimeJSON != nil:
		return nil, &RequestError{"RuntimeRaw", errors.New("give runtime data as raw bytes or as JSON, not both")}
	case r.InitDataTOML != nil && r.InitDataDigest != nil:
		return nil, &RequestError{"InitDataDigest", errors.New("give init data as TOML or as a digest, not both")}
	// Padded with zeros, an empty value would match evidence that is bound to nothing.
	case r.RuntimeRaw != nil && len(r.RuntimeRaw) == 0:
		return nil, &RequestError{"RuntimeRaw", errors.New("the runtime data is empty, which cannot show freshness; give the nonce, or leave it out")}
	case r.InitDataDigest != nil && len(r.InitDataDigest) == 0:
		return nil, &RequestError{"InitDataDigest", errors.New("the init data digest is empty; give the digest, or leave it out")}
	}

	b := &binding{reportData: r.RuntimeRaw, initData: r.InitDataDigest}
	if r.RuntimeJSON != nil {
		if err := b.readRuntimeJSON(r.RuntimeJSON, hash); err != nil {
			return nil, &RequestError{"RuntimeJSON", fmt.Errorf("the runtime data: %w", err)}
		}
	}
	if r.InitDataTOML != nil {
		document, err := initdata.Parse(r.InitDataTOML)
		if err != nil {
			return nil, &RequestError{"InitDataTOML", err}
		}
		b.initData, b.initDataClaims = document.Digest, initDataClaims(document.Data, version)
	}
	return b, nil
}

func (b *binding) readRuntimeJSON(data []byte, hash crypto.Hash) error {
	if len(data) > input.MaxSize {
		return input.ErrTooLarge
	}
	var value json.RawMessage
	if err := evidence.JSON(data, &value); err != nil {
		return err
	}
	canonical, err := jcs.Transform(value)
	if err != nil {
		return fmt.Errorf("has no canonical form: %w", err)
	}
	digest := hash.New()
	_, _ = digest.Write(canonical)
	b.reportData = digest.Sum(nil)
	// The claims come from the hashed bytes, in which a long number has been rounded.
	b.runtimeClaims, err = claims.Decode(canonical)
	return err
}

// initDataClaims is the data table. From v0.17, Trustee also opens the files in it that it knows.
func initDataClaims(data map[string]string, version trustee.Version) map[string]any {
	set := map[string]any{}
	for name, text := range data {
		set[name] = text
	}
	if !version.AtLeast(trustee.V017) {
		return set
	}
	for _, name := range []string{"aa.toml", "cdh.toml"} {
		text, ok := data[name]
		if table, err := initdata.Table([]byte(text)); ok && err == nil {
			if value, err := claims.DecodeObject([]byte(claims.Text(table))); err == nil {
				set[name] = value
			}
		}
	}
	if _, rest, ok := strings.Cut(data["policy.rego"], "policy_data := {"); ok {
		if value, err := claims.Decode([]byte("{" + rest)); err == nil {
			set["agent_policy_claims"] = value
			delete(set, "policy.rego")
		}
	}
	return set
}
