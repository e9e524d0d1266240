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
	// scanVersion is written only for a scan with a start, which version 1 cannot say.
	scanVersion = 2
	// maxListed bounds the uses that a scan lists. The second half is kept for unexplained ones.
	maxListed = 20_000
)

// A scan is how far one tree has been read for one set of signers, with what
// was found. Both are saved in one file, so an interrupted scan misses nothing.
type scan struct {
	Version    int    `json:"scanVersion"`
	Checkpoint string `json:"checkpoint"`
	// The leaves from First up to Next have been read.
	First uint64 `json:"first,omitzero"`
	Next  uint64 `json:"next"`
	Uses  []Use  `json:"uses"`
	// Unlisted and UnlistedUnexplained count the uses past maxListed.
	Unlisted            int `json:"unlisted"`
	UnlistedUnexplained int `json:"unlistedUnexplained"`

	path string
	// under is the opened Checkpoint of a scan that was saved before.
	under *rekor.Checkpoint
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
func readScan(path string, log *rekor.Log) (*scan, error) {
	data, err := input.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	s, err := parseScan(data, log)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; --rescan reads the log again from its start, or from --from", path, err)
	}
	return s, nil
}

func parseScan(data []byte, log *rekor.Log) (s *scan, err error) {
	s = &scan{}
	if err := input.JSON(data, s); err != nil {
		return nil, err
	}
	if s.Version > scanVersion {
		return nil, errVersion("a scan", s.Version, scanVersion)
	}
	s.under, err = log.OpenCheckpoint(s.Checkpoint)
	if err != nil || s.Version < 1 || s.First > s.Next || s.Next > s.under.Size || s.Unlisted < 0 || s.UnlistedUnexplained < 0 {
		return nil, errors.New("is not the record of a scan of this log")
	}
	return s, nil
}

// write needs no lock: of two scans at once, either one's record is true.
func (s *scan) write() error {
	if s.Version = 1; s.First > 0 {
		s.Version = scanVersion
	}
	return writeJSON(s.path, s, atomicfile.Write)
}
