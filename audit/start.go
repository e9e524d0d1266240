package audit

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
)

const startVersion = 1

// A start is where the caller had the scans of one log begin. It outlives any
// one scan, so that new signers are looked for from the same place:
//
//	{"startVersion": 1, "leaves": {"log.example - 1": 4163431, "log.example - 2": 70}}
type start struct {
	Version int `json:"startVersion"`
	// Leaves has the first leaf to read in each tree. A later shard is read whole.
	Leaves map[string]uint64 `json:"leaves"`
}

func startFile(stateFile string, oldest signed) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\n%x", oldest.log.URL, oldest.log.ID))
	return filepath.Join(stateFile+".scans", fmt.Sprintf("start-%x.json", sum[:16]))
}

func hasStarts(stateFile string) bool {
	files, _ := os.ReadDir(stateFile + ".scans")
	return slices.ContainsFunc(files, func(file os.DirEntry) bool { return strings.HasPrefix(file.Name(), "start-") })
}

// readStart returns a start of version 0 if there is no file.
func readStart(path string) (start, error) {
	s, err := input.ParseText(path, func(text []byte) (s start, err error) {
		if err = input.JSON(text, &s); err == nil && s.Version != startVersion {
			err = errVersion("the start of a scan", s.Version, startVersion)
		}
		return s, err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return start{}, fmt.Errorf("%w; --rescan with --from sets the start again", err)
	}
	return s, nil
}

// startAt returns the start at an index, or with nil at the log's end.
func startAt(src *source, index *uint64) (start, error) {
	s := start{startVersion, map[string]uint64{}}
	var offset uint64
	for _, t := range src.trees {
		if s.Leaves[t.latest.Origin] = t.latest.Size; index != nil {
			s.Leaves[t.latest.Origin] = min(t.latest.Size, max(*index, offset)-offset)
		}
		offset += t.latest.Size
	}
	if index != nil && *index > offset {
		return start{}, fmt.Errorf("--from %d is past the end of %s, whose next entry will have index %d; give a smaller index, or `--from now`", *index, src.location, offset)
	}
	return s, nil
}

// planScans loads or begins the scan of each of a log's trees. Only Rescan can move a start
// forward, so that neither a repeated FromNow nor a mistyped index drops entries or findings.
func (s *session) planScans(src *source, o SignerOptions, scope []byte) (scans []*scan, err error) {
	// The oldest shard's key stays when a new shard comes with another.
	path := startFile(s.StateFile, src.trees[0].latest)
	var from start
	if !o.Rescan {
		if from, err = readStart(path); err != nil {
			return nil, err
		}
	}
	chosen := o.From != nil || o.FromNow
	if chosen {
		if from, err = startAt(src, o.From); err != nil {
			return nil, err
		}
	}
	var offset uint64
	for _, t := range src.trees {
		first, file := min(from.Leaves[t.latest.Origin], t.head.Size), scanFile(s.StateFile, t.latest, scope)
		var saved *scan
		if !o.Rescan {
			if saved, err = readScan(file, t.latest.log); err != nil {
				return nil, err
			}
		}
		switch {
		case saved == nil, chosen && first < saved.First:
			saved = &scan{First: first, Next: first}
		case chosen && first > saved.First:
			return nil, fmt.Errorf("an earlier scan of %s began at index %d; leave --from out to go on with it, or add --rescan to drop it with its findings",
				src.location, offset+saved.First)
		}
		saved.path, offset = file, offset+t.latest.Size
		scans = append(scans, saved)
	}
	if chosen {
		return scans, writeJSON(path, from, atomicfile.Write)
	}
	if o.Rescan {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return scans, err
		}
	}
	return scans, nil
}
