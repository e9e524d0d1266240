package cli

import (
	"context"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
)

// recordReader returns the parser of a format that holds Trustee's records, or nil.
func recordReader(format string) func([]byte) ([]rvps.Record, error) {
	switch format {
	case "localjson":
		return rvps.ParseLocalJSON
	case "configmap":
		return rvps.ParseConfigMap
	}
	return nil
}

// importFrom brings the files of a Trustee into the store.
func (a *app) importFrom(ctx context.Context, f *importFlags, format string, paths []string, refresh bool) error {
	parse := recordReader(format)
	if parse == nil {
		return input.Unknown("--from", format, []string{"localjson", "configmap"})
	}
	if !f.trust.allowUnsigned {
		return fault.Refuse("no-signature", "Trustee's records have no signature; --insecure-allow-unsigned admits them, and they stay marked")
	}
	held, err := a.loadValues(ctx, &f.store, true)
	if err != nil {
		return err
	}
	var changes []store.Change
	for _, path := range paths {
		text, err := a.readText(path)
		if err != nil {
			return err
		}
		records, err := parse(text)
		if err != nil {
			return input.FileError(path, err)
		}
		more, skipped, err := rvps.Adopt(records, held, refresh, time.Now())
		if err != nil {
			return input.FileError(path, err)
		}
		for _, skip := range skipped {
			a.warn("%s: skipped in %q: %s", path, skip.Name, skip.Reason)
		}
		if len(skipped) > 0 {
			a.hint("A name whose values have all expired or were withdrawn is kept, and is exported with a value that cannot match.")
		}
		for _, change := range more {
			change.Label = path
			changes = append(changes, change)
		}
	}
	if len(changes) == 0 {
		return fault.Refuse("no-value", "there is no live value to import")
	}
	return a.importAndPrint(ctx, f, changes)
}
