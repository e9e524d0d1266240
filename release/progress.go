package release

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

const progressVersion = 1

// progress is what one signer has done for one payload. Its file stays after
// success, since a bundle does not say at which URL an entry was made.
type progress struct {
	signature *manifest.Signature
	entries   map[string]*rekor.Entry // by the name of the log
}

type progressFile struct {
	Version     int                       `json:"version"`
	Signature   []byte                    `json:"signature"`
	Certificate []byte                    `json:"certificate,omitempty"`
	Timestamps  [][]byte                  `json:"timestamps,omitempty"`
	Entries     map[string]jsontext.Value `json:"entries"`
}

// readProgress gives an empty signature if there is no file.
func readProgress(path string) (progress, error) {
	p := progress{&manifest.Signature{}, map[string]*rekor.Entry{}}
	data, err := input.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return p, nil
	} else if err != nil {
		return p, err
	}
	var file progressFile
	if err := input.JSON(data, &file); err != nil {
		return p, input.FileError(path, err)
	}
	if file.Version != progressVersion {
		return p, fmt.Errorf("%s: has version %d, and this rvctl reads only %d", path, file.Version, progressVersion)
	}
	p.signature = &manifest.Signature{Bytes: file.Signature, Certificate: file.Certificate, Timestamps: file.Timestamps}
	for log, text := range file.Entries {
		p.entries[log] = &rekor.Entry{}
		if err := protojson.Unmarshal(text, p.entries[log]); err != nil {
			return p, input.FileError(path, err)
		}
	}
	return p, nil
}

func (p progress) write(path string) (err error) {
	file := progressFile{progressVersion, p.signature.Bytes, p.signature.Certificate, p.signature.Timestamps, map[string]jsontext.Value{}}
	for log, entry := range p.entries {
		if file.Entries[log], err = protojson.Marshal(entry); err != nil {
			return err
		}
	}
	data, err := json.Marshal(file, json.Deterministic(true))
	if err != nil {
		return err
	}
	return atomicfile.Write(path, data, 0o644)
}
