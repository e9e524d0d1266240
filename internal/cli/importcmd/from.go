package importcmd

import (
	"context"
	"slices"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
)

// importFrom brings the files of a Trustee into the store.
func (a *app) importFrom(ctx context.Context, f *command.ImportFlags, format string, paths []string, refresh bool) error {
	if formats := command.ImportFormats; !slices.Contains(formats, format) {
		return input.Unknown("--from", format, formats)
	}
	if !f.Trust.AllowUnsigned {
		return fault.Refuse("no-signature", "Trustee's records have no signature; --insecure-allow-unsigned admits them, and they stay marked")
	}
	held, err := a.LoadValues(ctx, &f.Store, false)
	if err != nil {
		return err
	}
	im := a.ImportUnder(f, nil)
	for _, path := range paths {
		records, err := a.readRecords(format, path)
		if err != nil {
			return err
		}
		if skipped, err := im.AddRecords(path, records, held, refresh); err != nil {
			return err
		} else if skipped {
			a.Hint("A name whose values have all expired or were withdrawn is kept, and is exported with a value that cannot match.")
		}
	}
	if im.Empty() {
		return fault.Refuse("no-value", "there is no live value to import")
	}
	return a.importAndPrint(ctx, f, im)
}

func (a *app) readRecords(format, path string) ([]rvps.Record, error) {
	if format == "localfs" {
		return rvps.ReadLocalFs(path)
	}
	text, err := a.ReadText(path)
	if err != nil {
		return nil, err
	}
	records, err := rvps.Parsers[format](text)
	return records, input.FileError(path, err)
}
