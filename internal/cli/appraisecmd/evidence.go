package appraisecmd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/rim"
)

// evidenceFlags makes an [appraise.Request].
type evidenceFlags struct {
	flags   *pflag.FlagSet
	request appraise.Request

	path, at, collateral                string
	runtimeRaw, runtimeFile, runtimeDoc string
	initDataTOML, initDataDigest        string
	runtimeHex                          string
	certs, crls, keys, rims             []string
}

func (f *evidenceFlags) register(flags *pflag.FlagSet) {
	r := &f.request
	flags.StringVar(&r.TEE, "tee", "", "the `KIND` of evidence: "+strings.Join(appraise.TEEs(), ", ")+" (default what the evidence shows)")
	flags.StringVar(&f.path, "evidence", "", "read Trustee's JSON, a raw report or quote, or a token from `FILE`, or - for stdin")
	flags.StringVar(&f.runtimeRaw, "runtime-raw", "", "the evidence must hold this literal `TEXT`, such as a nonce")
	flags.StringVar(&f.runtimeHex, "runtime-hex", "", "the evidence must hold these bytes, given in `HEX`")
	flags.StringVar(&f.runtimeFile, "runtime-raw-file", "", "the evidence must hold the exact bytes of `FILE`")
	flags.StringVar(&f.runtimeDoc, "runtime-json-file", "", "the evidence must hold the hash of the JSON in `FILE`, in canonical form")
	flags.StringVar(&r.RuntimeHash, "runtime-hash-alg", "sha384", "hash that JSON with `ALG`: sha256, sha384 or sha512")
	flags.StringVar(&f.initDataTOML, "init-data-toml", "", "the evidence must be bound to the initdata in `FILE`")
	flags.StringVar(&f.initDataDigest, "init-data-digest", "", "the evidence must be bound to this initdata `DIGEST`, in hex or base64")
	flags.StringArrayVar(&f.certs, "certs", nil, "complete the chain with the certificates in `FILE`, PEM or DER, or in a folder of such files (repeatable)")
	flags.StringArrayVar(&f.crls, "crl", nil, "check AMD's chain against the revocation list in `FILE` (repeatable)")
	flags.StringVar(&f.collateral, "collateral", "", "rate the TDX platform by Intel's collateral in `FILE`, or in a folder of Intel's replies")
	flags.StringArrayVar(&f.rims, "rim", nil, "compare an NVIDIA device with the RIM in `FILE`, not with the store's (repeatable)")
	flags.StringArrayVar(&f.keys, "evidence-key", nil, "pin the keys in `FILE` for a TPM or a token: PEM, JWK or JWK Set (repeatable)")
	flags.StringVar(&r.Issuer, "issuer", "", "the token must come from this `ISSUER`")
	flags.StringVar(&r.Audience, "audience", "", "the token must be meant for this `AUDIENCE`")
	flags.BoolVar(&r.InsecureAllowSample, "insecure-allow-sample", false, "accept --tee sample, which anyone can forge")
	flags.StringVar(&r.Trustee, "trustee", "", "spell claims as this `VERSION` of Trustee does: v0.13 and later, or anolis (default the newest)")
	flags.StringVar(&f.at, "at", "", "check certificates, tokens and expiry dates at this `TIME` (default now)")
}

// check refuses flags that would be dropped in silence, and with them a check.
func (f *evidenceFlags) check() error {
	if _, err := appraise.BuiltinSource(f.request.TEE); err != nil {
		return err
	}
	var problems []error
	for _, only := range []struct {
		flag string
		tees []string
	}{
		{"certs", []string{"snp", "azsnpvtpm", "nvidia"}},
		{"crl", []string{"snp", "azsnpvtpm"}},
		{"collateral", []string{"tdx", "aztdxvtpm"}},
		{"rim", []string{"nvidia"}},
		{"evidence-key", command.PinnedTEEs},
		{"issuer", command.TokenTEEs},
		{"audience", command.TokenTEEs},
	} {
		if f.flags.Changed(only.flag) && !slices.Contains(only.tees, strings.ReplaceAll(f.request.TEE, "-", "")) {
			problems = append(problems, fmt.Errorf("--%s does not apply to --tee %s", only.flag, f.request.TEE))
		}
	}
	if f.runtimeRaw != "" && f.runtimeFile != "" {
		problems = append(problems, errors.New("give --runtime-raw or --runtime-raw-file, not both"))
	}
	if f.runtimeHex != "" && f.runtimeRaw+f.runtimeFile+f.runtimeDoc != "" {
		problems = append(problems, errors.New("give --runtime-hex or another flag for runtime data, not both"))
	}
	return errors.Join(problems...)
}

func (f *evidenceFlags) read(stdin io.Reader) (err error) {
	switch f.path {
	case "":
		return errors.New("give the evidence with --evidence FILE")
	case "-":
		f.path = "stdin"
		f.request.Evidence, err = input.ReadAll(stdin)
	default:
		f.request.Evidence, err = input.ReadFile(f.path)
	}
	return err
}

func (f *evidenceFlags) verify(ctx context.Context) ([]*appraise.Attester, error) {
	err := errors.Join(f.readBinding(), f.readEndorsements(), f.readRIMs(ctx))
	if err != nil {
		return nil, err
	}
	if f.request.At, err = command.TimeFlag("at", f.at); err != nil {
		return nil, err
	}
	attesters, err := appraise.Verify(ctx, f.request)
	if fault.Reason(err) == "report-data-mismatch" && f.runtimeHex == "" && bytes.HasSuffix(f.request.RuntimeRaw, []byte("\n")) {
		err = fmt.Errorf("%w\nthe runtime data ends with a newline, which counts", err)
	} else if _, notHex := input.Hex(f.runtimeRaw); fault.Reason(err) == "report-data-mismatch" && notHex == nil && f.runtimeRaw != "" {
		err = fmt.Errorf("%w\n--runtime-raw is literal text, not hex; for hex, use --runtime-hex", err)
	}
	if failure, ok := errors.AsType[*appraise.RequestError](err); ok {
		files := map[string]string{
			"Evidence": f.path, "Collateral": f.collateral,
			"RuntimeRaw": f.runtimeFile, "RuntimeJSON": f.runtimeDoc, "InitDataTOML": f.initDataTOML,
		}
		if file := files[failure.Field]; file != "" {
			err = input.FileError(file, err)
		}
	}
	return attesters, err
}

func (f *evidenceFlags) readBinding() (err error) {
	r := &f.request
	if f.runtimeRaw != "" {
		r.RuntimeRaw = []byte(f.runtimeRaw)
	}
	if f.runtimeHex != "" {
		if r.RuntimeRaw, err = input.Hex(f.runtimeHex); err != nil || len(r.RuntimeRaw) == 0 {
			return fmt.Errorf("--runtime-hex: %.140q is not whole bytes in hex; for literal text, use --runtime-raw", f.runtimeHex)
		}
	}
	if f.initDataDigest != "" {
		if r.InitDataDigest, err = input.Hex(f.initDataDigest); err != nil {
			r.InitDataDigest = input.Base64(f.initDataDigest)
		}
		if !slices.Contains([]int{32, 48, 64}, len(r.InitDataDigest)) {
			return fmt.Errorf("--init-data-digest: %q is not 32, 48 or 64 bytes in hex or base64", f.initDataDigest)
		}
	}
	if err := errors.Join(
		readIfNamed(f.runtimeFile, input.ReadFile, &r.RuntimeRaw),
		readIfNamed(f.runtimeDoc, input.ReadText, &r.RuntimeJSON),
		readIfNamed(f.initDataTOML, input.ReadFile, &r.InitDataTOML),
	); err != nil {
		return err
	}
	if len(r.InitDataTOML) > 0 {
		if r.InitDataTOML, err = initdata.DecodeAnnotation(string(r.InitDataTOML)); err != nil {
			return input.FileError(f.initDataTOML, err)
		}
	}
	return nil
}

// readIfNamed leaves into not nil even for an empty file, as nil means "do not check".
func readIfNamed(path string, read func(string) ([]byte, error), into *[]byte) error {
	if path == "" {
		return nil
	}
	data, err := read(path)
	*into = append([]byte{}, data...)
	return err
}

func (f *evidenceFlags) readEndorsements() error {
	r := &f.request
	certs, certsErr := pki.ReadCertificates(f.certs)
	keys, keysErr := command.ParseFiles(f.keys, pki.ParseKeys)
	crls, crlsErr := command.ParseFiles(f.crls, pki.ParseCRL)
	r.Certs, r.Keys, r.CRLs = certs, slices.Concat(keys...), crls
	return errors.Join(certsErr, keysErr, crlsErr, readIfNamed(f.collateral, pki.ReadCollateral, &r.Collateral))
}

// readRIMs checks each file by itself, so that an error can name it.
func (f *evidenceFlags) readRIMs(ctx context.Context) (err error) {
	f.request.RIMs, err = command.ParseFiles(f.rims, func(data []byte) ([]byte, error) {
		_, err := rim.Verify(data, "", pki.TestRootsFrom(ctx))
		return data, err
	})
	return err
}

// uncheckedWarnings has a sentence for each word in [appraise.Result.Unchecked].
var uncheckedWarnings = map[string]string{
	"signature": "sample evidence has no signature, and proves nothing",
	"freshness": "freshness was not checked, so the evidence may be a replay; give --runtime-raw, --runtime-hex or --runtime-json-file",
	"init-data": "the init data was not checked: this kind of evidence is not bound to any",
	"tcb":       "the TCB was not checked, so the platform may have known flaws; for Intel TDX evidence, give --collateral",

	"revocation":  "certificate revocation was not checked: NVIDIA publishes it only online, by OCSP",
	"firmware-id": "a report names no firmware ID, so none was compared with its certificate; switches and older drivers give none",
	"rim":         "the policy affirmed a device that does not match a live and valid RIM; --explain shows why",
}

// warnOfUnchecked says each thing once, as the results share the evidence.
func (a *app) warnOfUnchecked(results []*appraise.Result) {
	var unchecked, members []string
	for _, result := range results {
		unchecked = append(unchecked, result.Unchecked...)
	}
	for i, check := range unchecked {
		if slices.Index(unchecked, check) < i {
			continue
		}
		if member, ok := strings.CutPrefix(check, "evidence."); ok {
			members = append(members, member)
		} else {
			a.Warn("%s", uncheckedWarnings[check])
		}
	}
	if len(members) > 0 {
		a.Warn("these parts of the evidence were not checked, and the result says nothing of them: %s", strings.Join(members, ", "))
	}
}
