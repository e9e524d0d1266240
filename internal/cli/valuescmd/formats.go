package valuescmd

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/term"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/export/contrast"
	"github.com/rvctl/rvctl/internal/export/corim"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
)

// exportRecords writes the formats that list names and values.
func (a *app) exportRecords(f *exportFlags, values []site.Value, version trustee.Version, at time.Time) (e export, err error) {
	records := site.Records(values, version, at)
	e = export{used: liveValues(values, at), summary: fmt.Sprintf("%s for Trustee %s", printable.Count(len(records), "name"), version)}
	a.warnOfPooled(e.used)
	var withdrawn []string
	for _, r := range records {
		if r.Withdrawn {
			withdrawn = append(withdrawn, r.Name)
		} else if !(names.Target{Version: version}).Listed(r.Name, true) && bytes.HasPrefix(r.Value, []byte("[")) {
			a.Warn("%s has several values, and Trustee's default policy compares it with ==, so it matches none of them there", r.Name)
		}
	}
	if withdrawn != nil {
		a.Warn("these names have no live value, and get one that cannot match: %s", printable.SomeOf(withdrawn))
	}
	switch f.format {
	case "localjson":
		e.data, err = rvps.LocalJSON(a.dateRecords(f, records, version), version)
	case "configmap":
		e.data, err = rvps.ConfigMap(a.dateRecords(f, records, version), version, f.name, f.namespace)
	case "opa-data":
		e.data, err = rvps.OPAData(records)
	case "sample":
		e.data, err = rvps.SampleMessage(records)
		e.data = append(e.data, '\n')
		if hasWithdrawn := len(e.used) < len(values); hasWithdrawn && version.Merges() {
			a.Warn("Anolis adds this message to what it has, so withdrawn values stay; rvctl values push removes them")
		} else if hasWithdrawn && slices.ContainsFunc(values, site.Value.IsDeleted) {
			a.Warn("a message cannot take a deleted name away; rvctl values push withdraws its values")
		}
	}
	if err == nil {
		a.warnOfLostNames(f, values)
	}
	return e, err
}

// dateRecords takes the expiry from the records that Trustee must not drop.
func (a *app) dateRecords(f *exportFlags, records []rvps.Record, version trustee.Version) []rvps.Record {
	var guarded []string
	dated := false
	for i, r := range records {
		switch {
		case r.Withdrawn:
		case f.keepRecords:
			records[i].Expires = time.Time{}
		case version.PassesWithout(r.Name):
			records[i].Expires, guarded = time.Time{}, append(guarded, r.Name)
		default:
			dated = true
		}
	}
	if guarded != nil {
		a.Warn("these records get no expiry, because Trustee %s would drop them and its simple policy would then pass any value: %s", version, printable.SomeOf(guarded))
	}
	if dated && version.DropsExpired() {
		a.Hint("Trustee %s drops an expired record. If your policy passes a name that it does not find, add --keep-records.", version)
	}
	return records
}

func (a *app) warnOfPooled(live []site.Value) {
	if pooled := site.Pooled(live); pooled != nil {
		a.Warn("publishers give these names different values, and Trustee accepts any of them, so no publisher narrows another there: %s", printable.SomeOf(pooled))
	}
}

// warnOfLostNames tells of records in the file to be replaced that are not the store's.
func (a *app) warnOfLostNames(f *exportFlags, values []site.Value) {
	parse := rvps.Parsers[f.format]
	if info, err := os.Stat(f.out); parse == nil || err != nil || !info.Mode().IsRegular() {
		return
	}
	text, _ := input.ReadText(f.out)
	old, _ := parse(text) // whatever else the file holds, the user asked to replace it
	ours := map[string]bool{}
	for _, v := range values {
		ours[v.Name] = true
	}
	var lost []string
	for _, r := range old {
		if !ours[r.Name] {
			lost = append(lost, r.Name)
		}
	}
	if lost != nil {
		a.Warn("%s had names that the store has not, and loses them: %s", f.out, printable.SomeOf(lost))
	}
}

func (a *app) exportContrast(_ context.Context, f *exportFlags, values []site.Value, at time.Time) (export, error) {
	if info, err := os.Stat(f.out); f.manifest == "" && err == nil && info.Mode().IsRegular() {
		f.manifest = f.out
	}
	if f.manifest == "" {
		return export{}, errors.New("--format contrast needs --manifest FILE, the manifest to merge into")
	}
	text, err := a.ReadText(f.manifest)
	if err != nil {
		return export{}, err
	}
	result, err := contrast.Merge(text, values, contrast.Options{At: at, Exclusive: f.exclusive})
	if err != nil {
		return export{}, fmt.Errorf("%s: %w", f.manifest, err)
	}
	for _, warning := range result.Warnings {
		a.Warn("%s", warning)
	}
	if result.Foreign > 0 {
		a.Warn("the manifest also accepts %s that the store knows nothing of; --exclusive removes such entries", printable.Count(result.Foreign, "guest"))
	} else if result.Live == 0 {
		a.Warn("no release is live, so the manifest accepts no guest")
	}
	return export{result.Manifest, fmt.Sprintf("%s, and removed %d", printable.Count(result.Live, "live guest"), result.Removed), result.Used}, nil
}

func (a *app) exportCoRIM(ctx context.Context, f *exportFlags, values []site.Value, at time.Time) (export, error) {
	until, err := command.TimeFlag("valid-until", f.validUntil)
	switch file, isFile := a.Stdout.(*os.File); {
	case err != nil:
		return export{}, err
	case !until.IsZero() && !until.After(at):
		return export{}, fmt.Errorf("--valid-until: %s has passed", printable.Time(until))
	case f.out == "" && isFile && term.IsTerminal(int(file.Fd())):
		return export{}, errors.New("a CoRIM is binary; give --out FILE")
	case f.certificate != "" && f.key.Reference == "":
		return export{}, errors.New("--certificate needs --sign-key")
	}
	result, err := corim.Build(values, corim.Options{Profile: f.profile, At: at, ValidUntil: until})
	if err != nil {
		return export{}, err
	}
	data, mediaType := result.CBOR, corim.UnsignedType
	if f.key.Reference != "" {
		if data, err = a.signCoRIM(ctx, f, data); err != nil {
			return export{}, err
		}
		mediaType = corim.SignedType
	}
	for _, warning := range result.Warnings {
		a.Warn("%s", warning)
	}
	if result.Triples == 0 {
		a.Warn("no release is live, so the CoRIM holds only a value that cannot match")
	}
	if result.Withdrawn != nil {
		a.Warn("a CoRIM cannot take values back; in Veraison's store, deactivate each earlier one that holds: %s", printable.SomeOf(result.Withdrawn))
	}
	return export{data, fmt.Sprintf("%s, to submit as %s; profile=%q", printable.Count(result.Triples, "reference triple"), mediaType, result.Profile), result.Used}, nil
}

func (a *app) signCoRIM(ctx context.Context, f *exportFlags, unsigned []byte) ([]byte, error) {
	key, err := pki.LoadKey(f.key.Reference, a.KeyPassword(ctx, &f.key))
	if err != nil {
		return nil, err
	}
	var chain []*x509.Certificate
	if f.certificate == "" {
		a.Warn("Veraison takes a signed CoRIM only with a certificate; add --certificate")
	} else if chain, err = command.ReadCertificates(f.certificate); err != nil {
		return nil, err
	}
	return corim.Sign(unsigned, key, chain)
}
