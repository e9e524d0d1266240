package repository

import (
	"context"

	"github.com/rvctl/rvctl/oci"
)

// pushBundles pushes what a draft lists anew. A registry that refuses our media types stores
// a bundle under another digest than the draft has, so the claim is then corrected, at its tag.
func (p *Publisher) pushBundles(ctx context.Context, d *draft, claimTag string, claim *oci.Document) error {
	moved := false
	for tag, document := range d.pushes {
		pushed, err := p.Repository.Push(ctx, tag, document)
		if err != nil {
			return err
		}
		if listed := document.Digest(); pushed != listed {
			d.relist(listed, pushed)
			moved = true
		}
	}
	if !moved {
		return nil
	}
	payload, err := d.Marshal()
	if err != nil {
		return err
	}
	claim.Data = payload
	_, err = p.Repository.Push(ctx, claimTag, *claim)
	return err
}

func (d *draft) relist(from, to string) {
	for i := range d.Releases {
		if d.Releases[i].Bundle == from {
			d.Releases[i].Bundle = to
		}
	}
	for i := range d.Revocations {
		if d.Revocations[i].Bundle == from {
			d.Revocations[i].Bundle = to
		}
	}
}
