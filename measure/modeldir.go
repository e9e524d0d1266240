package measure

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/measure/internal/modeldir"
)

func modelDirKind() Kind {
	return Kind{
		Name:    "model-dir",
		Summary: "The root hash that cryptpilot-verity gives a folder",
		Operand: "DIR",
		Example: "rvctl measure model-dir models/small",
		Flags: []Flag{
			{Name: "scheme", Default: "jcs", Usage: "jcs (cryptpilot after v0.8.0), flatbuffers (v0.8.0) or sha256-list (v0.3.0 to v0.7.0)"},
			{Name: "follow-symlinks", Type: Switch, Usage: "measure what links point to, as for a Hugging Face snapshot"},
			{Name: "write-metadata", Type: Action, Usage: "write the file that cryptpilot-verity open mounts from into DIR"},
		},
		run: measureModelDir,
	}
}

func measureModelDir(ctx context.Context, j *job) error {
	scheme, err := j.choice("scheme")
	if err != nil {
		return err
	}
	opts := modeldir.Options{
		Scheme:         modeldir.Scheme(scheme),
		FollowSymlinks: j.on("follow-symlinks"),
		WriteMetadata:  j.on("write-metadata"),
		Progress:       j.progress,
	}
	dir, err := modeldir.Measure(ctx, j.path(), opts)
	if err != nil {
		return err
	}
	if dir.Disagreement != nil {
		j.object("%v; if the content is right, renew the file with --write-metadata", dir.Disagreement)
	}
	j.locate = locateFiles(dir, opts.Scheme)
	warnOfSkipped(j, dir.Skipped)
	warnOfToolFolders(j, dir.Files)
	warnOfOtherScheme(j, opts.Scheme, dir.Files)
	if j.req.Explain {
		explainModelDir(j, opts.Scheme, dir)
	}
	j.add("", "sha256", dir.RootHash[:], map[string]string{
		"scheme":          scheme,
		"follow-symlinks": strconv.FormatBool(opts.FollowSymlinks),
	})
	return nil
}

func warnOfSkipped(j *job, skipped []modeldir.Skipped) {
	names := map[string][]string{}
	for _, s := range skipped {
		names[s.What] = append(names[s.What], s.Name)
	}
	for _, what := range slices.Sorted(maps.Keys(names)) {
		hint := ""
		if what == modeldir.Symlink {
			hint = "; --follow-symlinks measures what links point to"
		}
		j.warn("skipped %s, as cryptpilot does: %s%s", printable.Count(len(names[what]), what), modeldir.Sample(names[what]), hint)
	}
}

// warnOfToolFolders points out what git and download tools keep beside a model, at any depth.
func warnOfToolFolders(j *job, files []modeldir.File) {
	found := map[string]bool{}
	for _, f := range files {
		for _, name := range []string{"/.git/", "/.cache/", "/.huggingface/"} {
			// The last slash finds the .git of a submodule or worktree, which is a file.
			if at := strings.Index("/"+f.Name+"/", name); at >= 0 {
				found[f.Name[:at+len(name)-2]] = true
			}
		}
	}
	if len(found) > 0 {
		j.warn("the value covers %s, whose content differs between downloads, so no other copy will match; "+
			"remove that first, unless guests get this very folder", modeldir.Sample(slices.Sorted(maps.Keys(found))))
	}
}

// warnOfOtherScheme points out a sign that another version of cryptpilot formatted the folder.
func warnOfOtherScheme(j *job, scheme modeldir.Scheme, files []modeldir.File) {
	for _, other := range []modeldir.Scheme{modeldir.JCS, modeldir.SHA256List} {
		name := other.MetadataName()
		if slices.ContainsFunc(files, func(f modeldir.File) bool { return f.Name == name }) {
			j.warn("%s is measured as content under scheme %s; it is the metadata file of --scheme %s", name, scheme, other)
		}
	}
}

func explainModelDir(j *job, scheme modeldir.Scheme, dir *modeldir.Result) {
	digest := "fs-verity digest"
	if scheme == modeldir.SHA256List {
		digest = "sha256"
	}
	for _, f := range dir.Files {
		j.step(f.Name, f.Digest[:], "%s of %s", digest, printable.Count(f.Size, "byte"))
	}
	for _, s := range dir.Skipped {
		j.step(s.Name, nil, "skipped %s", s.What)
	}
	j.step("root hash", dir.RootHash[:], "sha256 of the %s document of %s", scheme, printable.Count(len(dir.Files), "file"))
}
