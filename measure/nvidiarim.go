package measure

import (
	"context"
	"time"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/rim"
)

func nvidiaRIMKind() Kind {
	return Kind{
		Name:    "nvidia-rim",
		Summary: "NVIDIA's signed measurements of a driver or firmware",
		Operand: "FILE",
		Example: "rvctl measure nvidia-rim NV_GPU_DRIVER_GH100_550.144.03.xml",
		Flags:   []Flag{{Name: "id", Usage: "the RIM's id at NVIDIA's service, which keeps a VBIOS's XML to one board"}},
		run:     measureNVIDIARIM,
	}
}

func measureNVIDIARIM(ctx context.Context, j *job) error {
	// The file's digest is not recorded: each reply of NVIDIA's service differs, and the values cover all that is signed.
	data, err := j.readAll(ctx, j.path(), rim.MaxSize)
	if err != nil {
		return err
	}
	r, err := rim.Verify(data, j.text("id"), pki.TestRootsFrom(ctx))
	if err != nil {
		return input.FileError(j.path(), err)
	}
	j.step("id", nil, "%s", r.ID)
	j.step("certificates", nil, "lead to NVIDIA's root, and are valid from %s to %s", printable.Time(r.NotBefore), printable.Time(r.NotAfter))
	j.step("revocation", nil, "not checked")
	if time.Now().After(r.NotAfter) { // the values are the same at any time
		j.warn("the certificates of %s expired at %s, so the built-in policy affirms no device by it after that; get a newer issue from NVIDIA", r.ID, printable.Time(r.NotAfter))
	}
	for _, v := range r.Values() {
		j.result.Values = append(j.result.Values, Value{
			Label: v.Label, Algorithm: "sha384", Digest: v.Digest, Parameters: map[string]string{"id": r.ID}, reference: v.Name,
		})
	}
	return nil
}
