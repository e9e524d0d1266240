package testserver

import (
	"crypto/ed25519"
	"crypto/sha256"
	"os"
	"path/filepath"
	"testing"

	common "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	trustroot "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A LogV2 is a rekor-tiles server with its tiles in a folder.
type LogV2 struct {
	URL         string // takes entries, and answers no reads
	ReadURL     string // serves Dir
	Dir         string // holds "checkpoint" and "tile/"
	Origin      string // the checkpoint's first line; differs for each log
	KeyFile     string // the log's private Ed25519 key, PKCS#8 PEM
	TrustedRoot string // path of a trusted_root.json for this log

	process *process
}

// RekorV2 starts rekor-tiles v2.3.0, which takes only hashedRekordRequestV002.
func RekorV2(t testing.TB) *LogV2 {
	t.Helper()
	return startRekorV2(t, rekorV2Tools)
}

// RekorV2Old starts rekor-tiles v2.2.1, which also takes dsseRequestV002.
func RekorV2Old(t testing.TB) *LogV2 {
	t.Helper()
	return startRekorV2(t, rekorV2OldTools)
}

func startRekorV2(t testing.TB, tools toolModule) *LogV2 {
	t.Helper()
	program := tools.path(t, "posix")
	public, private, err := ed25519.GenerateKey(nil)
	testkit.Check(t, err)
	l := &LogV2{KeyFile: writeFile(t, "log.key", testkit.PrivatePEM(private))}
	withFreePorts(t, 3, func(ports []string) error {
		l.URL, l.Origin, l.Dir = "http://127.0.0.1:"+ports[0], "log-"+ports[0]+".test", t.TempDir()
		l.process = start(t, program, "serve", "--hostname="+l.Origin, "--storage-dir="+l.Dir,
			"--signer-filepath="+l.KeyFile, "--persistent-antispam",
			"--http-address=127.0.0.1", "--http-port="+ports[0], "--http-metrics-port="+ports[1],
			"--grpc-address=127.0.0.1", "--grpc-port="+ports[2],
			"--checkpoint-interval=100ms", "--batch-max-age=1ms", "--batch-max-size=1")
		return l.process.await(func() error {
			if _, err := os.Stat(filepath.Join(l.Dir, "checkpoint")); err != nil {
				return err
			}
			return answers(l.URL + "/healthz")()
		})
	})
	l.ReadURL = serveFolder(t, l.Dir)

	// The ID of an Ed25519 log is its signed-note key hash, and verifiers take
	// the origin from the host of the base URL.
	id := sha256.Sum256(append([]byte(l.Origin+"\n\x01"), public...))
	l.TrustedRoot = writeTrustedRoot(t, &trustroot.TrustedRoot{Tlogs: []*trustroot.TransparencyLogInstance{
		logInstance("https://"+l.Origin, id[:], testkit.PublicDER(private), common.PublicKeyDetails_PKIX_ED25519),
	}})
	return l
}

// Stop ends the server before the test does. ReadURL goes on serving.
func (l *LogV2) Stop() { l.process.stop() }
