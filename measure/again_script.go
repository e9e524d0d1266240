package measure

import (
	"context"
	"fmt"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
)

// againWithoutKind checks a measurement that Trustee's rv-release-tool wrote. That
// script knows three kinds and records none, so the path has to tell.
func againWithoutKind(ctx context.Context, key string, m manifest.Measurement, paths map[string]string, progress func(done, total int64)) (warnings []string, err error) {
	path := paths[""]
	if path == "" || len(paths) > 1 {
		return nil, fmt.Errorf("%s has one input; give it as --artifact %[1]s=PATH", key)
	}
	algorithm := map[string][]string{"algorithm": {m.Algorithm}}
	tries := []Request{{Kind: "binary", Flags: algorithm}, {Kind: "uki", Flags: algorithm}}
	if input.IsFolder(path) {
		tries = nil
		for _, scheme := range modelDirKind().Choices("scheme") {
			tries = append(tries, Request{Kind: "model-dir", Flags: map[string][]string{"scheme": {scheme}}})
		}
	}

	var got []string
	var where string
	for i, req := range tries {
		req.Path, req.Progress = path, progress
		j, err := newJob(req)
		if err != nil {
			return nil, err
		}
		j.checking = true
		err = j.run(ctx)
		result := j.result
		switch {
		case err != nil && (i == 0 || ctx.Err() != nil):
			return nil, err
		case err != nil: // most files are no UKI
		case !agrees(result.Values[0], m):
			got = append(got, fmt.Sprintf("%s:%s as %s", result.Values[0].Algorithm, result.Values[0].Digest, req.Kind))
			if j.locate != nil {
				if text, known := j.locate(ctx, m.Value); known || i == 0 {
					where = "\n" + text
				}
			}
		case len(result.Objections) > 0:
			return nil, mismatch("%s", strings.Join(result.Objections, "; "))
		default:
			return result.Warnings, nil
		}
	}
	return nil, mismatch("%s measures %s, but the release says %s is %s:%s%s", path, strings.Join(got, " or "), key, m.Algorithm, m.Value, where)
}
