package audit

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/gofrs/flock"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/rekor"
)

const (
	stateVersion   = 1
	maxTrees       = 1024 // in a state or a pack
	maxPackedSizes = 1024 // remembered for one tree
	lockPoll       = 10 * time.Millisecond
	lockPatience   = 2 * time.Minute
)

// stateFile is the state on disk. Its first tree stands at the top, just as
// Trustee's audit script writes its only one, so each tool reads the other's file:
//
//	{"version": 1, "origin": "log.example", "tree_size": 7, "root_hash": "p8Jt…",
//	 "checkpoint_envelope": "log.example\n7\n…", "others": [{"origin": …}]}
type stateFile struct {
	Version int `json:"version"`
	record
	Others jsontext.Value `json:"others,omitzero"`
}

// A record is what is remembered of one tree.
type record struct {
	Origin     string `json:"origin"`
	Size       uint64 `json:"tree_size"`
	Root       string `json:"root_hash"`
	Checkpoint string `json:"checkpoint_envelope"`
	// Packed holds the tree's size in earlier packs, from which later ones bring proofs.
	Packed []uint64 `json:"packed_sizes,omitempty"`
	// Lag is set while the log serves an older checkpoint than this one.
	Lag lag `json:"behind,omitzero"`
}

type state struct {
	records []record
	changed bool
}

// lockState reads the state under a lock, which the caller holds until it calls unlock.
func lockState(ctx context.Context, path string) (s *state, unlock func(), err error) {
	if path == "" {
		return nil, nil, errors.New("the audit needs a state file")
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, nil, fmt.Errorf("cannot make the folder of the audit's state: %w; choose another file with --state-file", err)
	}
	waiting, stop := context.WithTimeout(ctx, lockPatience)
	defer stop()
	lock := flock.New(path + ".lock")
	if _, err := lock.TryLockContext(waiting, lockPoll); errors.Is(err, context.DeadlineExceeded) {
		return nil, nil, fault.Unfinished(fmt.Errorf("another audit has held %s for over %s", lock.Path(), lockPatience))
	} else if err != nil {
		return nil, nil, fmt.Errorf("cannot lock the audit's state: %w", err)
	}
	unlock = sync.OnceFunc(func() { _ = lock.Close() })
	if s, err = readState(path); err != nil {
		unlock()
	}
	return s, unlock, err
}

// readState starts afresh only where there is no file at all.
func readState(path string) (*state, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return &state{}, nil
	}
	text, err := input.ReadText(path)
	if err != nil {
		return nil, err
	}
	s, err := parseState(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w\nWithout its state an audit cannot tell whether a log was rewritten; restore the file from a backup", path, err)
	}
	return s, nil
}

func parseState(text []byte) (*state, error) {
	var file stateFile
	if err := input.JSON(text, &file); err != nil {
		return nil, err
	}
	if file.Version != 0 && file.Version != stateVersion { // the script's has none
		return nil, errVersion("an audit's state", file.Version, stateVersion)
	}
	others, err := boundedList[record](file.Others, maxTrees, "trees")
	if err != nil {
		return nil, err
	}
	s := &state{records: append([]record{file.record}, others...)}
	for _, r := range s.records {
		if r.Origin == "" || !strings.HasPrefix(r.Checkpoint, fmt.Sprintf("%s\n%d\n%s\n", r.Origin, r.Size, r.Root)) {
			return nil, errors.New("is not an audit's state: origin, tree_size and root_hash are missing, or are not those of checkpoint_envelope")
		}
	}
	return s, nil
}

// Remembered returns the checkpoints in a state file, unverified. It returns none if there is no file.
// A log's operator can hold a restored log against them, with rekor.Embedded.CheckExtends.
func Remembered(stateFile string) ([]string, error) {
	s, err := readState(stateFile)
	if err != nil {
		return nil, err
	}
	return s.checkpoints(), nil
}

func scriptStateFile(dir, origin string) string {
	return filepath.Join(dir, strings.ReplaceAll(origin, "/", "_")+".json")
}

func (s *state) checkpoints() (texts []string) {
	for _, r := range s.records {
		texts = append(texts, r.Checkpoint)
	}
	return texts
}

// index finds the record of a checkpoint, which may be nil.
func (s *state) index(c *rekor.Checkpoint) int {
	return slices.IndexFunc(s.records, func(r record) bool { return c != nil && r.Checkpoint == c.Text })
}

// advance puts head in the place of seen.
func (s *state) advance(seen, head *rekor.Checkpoint, packed bool, behind lag) {
	i := s.index(seen)
	if i < 0 {
		i, s.records = len(s.records), append(s.records, record{})
	}
	r := &s.records[i]
	if r.Origin != head.Origin || r.Size != head.Size {
		r.Origin, r.Size, r.Root, r.Checkpoint = head.Origin, head.Size, base64.StdEncoding.EncodeToString(head.Root[:]), head.Text
		s.changed = true
	}
	if r.Lag != behind {
		r.Lag, s.changed = behind, true
	}
	if packed && !slices.Contains(r.Packed, head.Size) {
		r.Packed, s.changed = lastOf(append(r.Packed, head.Size), maxPackedSizes), true
	}
}

func lastOf[T any](list []T, n int) []T { return list[max(0, len(list)-n):] }

func (s *state) write(path string) (err error) {
	if !s.changed {
		return nil
	}
	if len(s.records) > maxTrees {
		return fmt.Errorf("%s: a state may hold at most %d logs and shards; give some of them another --state-file", path, maxTrees)
	}
	file := stateFile{Version: stateVersion, record: s.records[0]}
	if len(s.records) > 1 {
		if file.Others, err = json.Marshal(s.records[1:]); err != nil {
			return err
		}
	}
	return writeJSON(path, file, atomicfile.Write)
}

func writeJSON(path string, v any, write func(string, []byte, fs.FileMode) error) error {
	data, err := json.Marshal(v, jsontext.WithIndent("  "))
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return fault.Unfinished(err)
	}
	return fault.Unfinished(write(path, append(data, '\n'), 0o644))
}

// boundedList decodes a JSON list, which may be absent, after it has counted the items.
func boundedList[T any](data jsontext.Value, limit int, items string) (list []T, err error) {
	if len(data) == 0 {
		return nil, nil
	}
	if input.CountsOver(data, limit) {
		return nil, fmt.Errorf("holds more than the limit of %d %s", limit, items)
	}
	if err := input.JSON(data, &list); err != nil {
		return nil, fmt.Errorf("its %s: %w", items, err)
	}
	return list, nil
}

func errVersion(what string, have, want int) error {
	return fmt.Errorf("is %s of version %d, and this rvctl reads only version %d; upgrade rvctl", what, have, want)
}
