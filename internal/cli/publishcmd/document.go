package publishcmd

import (
	"context"
	"fmt"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/manifest"
)

// A document is a release or a revocation that has been read, and not verified.
type document struct {
	bundle     *manifest.Bundle
	manifest   *manifest.Manifest
	revocation *manifest.Revocation
	release    manifest.Release
}

func (a *app) readDocument(ctx context.Context, source string) (*document, error) {
	data, err := a.Fetch(ctx, source)
	if err != nil {
		return nil, err
	}
	d := &document{}
	if d.bundle, err = manifest.ParseBundle(data); err == nil {
		err = d.parse()
	}
	return d, input.FileError(source, err)
}

func (d *document) parse() (err error) {
	switch payload := d.bundle.Payload; {
	case d.bundle.PayloadType == manifest.ReleaseType:
		if d.manifest, err = manifest.Parse(payload); err == nil {
			d.release = d.manifest.Release
		}
	case d.bundle.PayloadType == manifest.RevocationType:
		if d.revocation, err = manifest.ParseRevocation(payload); err == nil {
			d.release = d.revocation.Release
		}
	case intoto.IsStatement(d.bundle):
		var statement *intoto.Statement
		if statement, err = intoto.Parse(payload); err == nil {
			d.release = statement.Release()
			d.manifest = command.AsManifest(d.release, statement.Values)
		}
	default:
		err = fmt.Errorf("the payload type is %.120q, not that of a release", d.bundle.PayloadType)
	}
	return err
}
