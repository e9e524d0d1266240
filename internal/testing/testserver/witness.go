package testserver

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh/agent"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

var witnessTools = toolModule{name: "litewitness"}

// A LiteWitness is a witness of transparency logs. It follows none at first.
type LiteWitness struct {
	URL string
	Key string // its verifier key, NAME+HASH+BASE64

	database string
	process  *process
}

// Witness starts litewitness v0.6.1.
func Witness(t testing.TB) *LiteWitness {
	t.Helper()
	program := witnessTools.path(t, "litewitness")
	public, private, err := ed25519.GenerateKey(nil)
	testkit.Check(t, err)
	name, key := fmt.Sprintf("witness-%x.test", public[:4]), append([]byte{4}, public...) // 4 marks a cosigning key
	hash := sha256.Sum256(append([]byte(name+"\n"), key...))
	w := &LiteWitness{
		Key:      fmt.Sprintf("%s+%x+%s", name, hash[:4], base64.StdEncoding.EncodeToString(key)),
		database: filepath.Join(t.TempDir(), "witness.db"),
	}
	socket := serveKey(t, private)
	withFreePorts(t, 1, func(ports []string) error {
		w.URL = "http://127.0.0.1:" + ports[0]
		w.process = start(t, program, "-name="+name, "-db="+w.database, "-listen=127.0.0.1:"+ports[0],
			"-ssh-agent="+socket, fmt.Sprintf("-key=%x", sha256.Sum256(public)))
		return w.process.await(answers(w.URL))
	})
	return w
}

// serveKey returns the socket of an SSH agent that holds only key, since litewitness takes its key from one.
func serveKey(t testing.TB, key ed25519.PrivateKey) string {
	t.Helper()
	keys := agent.NewKeyring()
	testkit.Check(t, keys.Add(agent.AddedKey{PrivateKey: key}))
	dir, err := os.MkdirTemp("", "agent") // not t.TempDir: a socket's path has to be short
	testkit.Check(t, err)
	listener, err := net.Listen("unix", filepath.Join(dir, "socket"))
	testkit.Check(t, err)
	t.Cleanup(func() { _, _ = listener.Close(), os.RemoveAll(dir) })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() { _, _ = agent.ServeAgent(keys, conn), conn.Close() }()
		}
	}()
	return listener.Addr().String()
}

// Follow has the witness cosign for the log with a verifier key.
func (w *LiteWitness) Follow(t testing.TB, logKey string) {
	t.Helper()
	origin, _, _ := strings.Cut(logKey, "+")
	program := witnessTools.path(t, "witnessctl")
	run(t, "", program, "add-log", "-db="+w.database, "-origin="+origin)
	run(t, "", program, "add-key", "-db="+w.database, "-origin="+origin, "-key="+logKey)
}

// Stop ends the server before the test does.
func (w *LiteWitness) Stop() { w.process.stop() }
