package audit

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/rekor"
)

const (
	scanVersion = 1
	// maxListed bounds the uses that a scan lists. The second half is kept for unexplained ones.
	maxListed = 20_000
)

// A scan is how far one tree has been read for one set of signers, with what
// was found. Both are saved in one file, so an interrupted scan misses nothing.
type scan struct {
	Version    int    `json:"scanVersion"`
	Checkpoint string `json:"checkpoint"`
	Next       uint64 `json:"next"`
	Uses       []Use  `json:"uses"`
	// Unlisted and UnlistedUnexplained count the uses past maxListed.
	Unlisted            int `json:"unlisted"`
	UnlistedUnexplained int `json:"unlistedUnexplained"`
}

// scanFile depends on the signers, so that a new key in the policy is looked for from the start.
func scanFile(stateFile string, tree signed, scope []byte) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\n%x\n%s", tree.Origin, tree.log.ID, scope))
	return filepath.Join(stateFile+".scans", fmt.Sprintf("%x.json", sum[:16]))
}

func (s *scan) add(use Use) {
	switch {
	case len(s.Uses) < maxListed/2, len(s.Uses) < maxListed && use.Unexplained():
		s.Uses = append(s.Uses, use)
	case use.Unexplained():
		s.UnlistedUnexplained++
	default:
		s.Unlisted++
	}
}

// readScan returns nothing if there is no file.
func readScan(path string, log *rekor.Log) (*scan, *rekor.Checkpoint, error) {
	data, err := input.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, nil
	} else if err != nil {
		return nil, nil, err
	}
	s, under, err := parseScan(data, log)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w; --rescan reads the log again from its start", path, err)
	}
	return s, under, nil
}

func parseScan(data []byte, log *rekor.Log) (*scan, *rekor.Checkpoint, error) {
	s := &scan{}
	if err := input.JSON(data, s); err != nil {
		return nil, nil, err
	}
	if s.Version > scanVersion {
		return nil, nil, errVersion("a scan", s.Version, scanVersion)
	}
	under, err := log.OpenCheckpoint(s.Checkpoint)
	if err != nil || s.Version != scanVersion || s.Next > under.Size || s.Unlisted < 0 || s.UnlistedUnexplained < 0 {
		return nil, nil, errors.New("is not the record of a scan of this log")
	}
	return s, under, nil
}

// write needs no lock: of two scans at once, either one's record is true.
func (s *scan) write(path string) error { return writeJSON(path, s, atomicfile.Write) }
