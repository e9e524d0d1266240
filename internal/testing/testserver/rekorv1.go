package testserver

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	trustroot "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A LogV1 is Rekor v1 on Trillian and MariaDB, with its search index and its
// attestation storage.
type LogV1 struct {
	URL         string
	Origin      string // the first line of the active shard's checkpoint
	TreeID      string // of the active shard
	KeyFile     string // the private P-256 key of all shards, PKCS#8 PEM
	TrustedRoot string // path of a trusted_root.json for this log

	port, trillianPort string
	database           string
	attestations       string
	inactiveShards     []byte // as Rekor's sharding config
	process            *process
}

// RekorV1 starts the log, which takes some seconds. The server always opens its
// metrics port on every interface, so the test must begin with [Isolate].
func RekorV1(t testing.TB) *LogV1 {
	t.Helper()
	requireOnlyLoopback(t)
	key := testkit.NewP256()
	l := &LogV1{KeyFile: writeFile(t, "log.key", testkit.PrivatePEM(key)), attestations: t.TempDir(), database: startMariaDB(t)}
	l.trillianPort = startTrillian(t, l.database+"/trillian")
	l.port = freePorts(t, 1)[0]
	l.URL = "http://127.0.0.1:" + l.port
	l.TrustedRoot = writeTrustedRoot(t, &trustroot.TrustedRoot{
		Tlogs: []*trustroot.TransparencyLogInstance{p256Log(l.URL, key)},
	})
	l.serveNewTree(t)
	return l
}

// AddShard restarts the server at the same URL with a new, empty active tree.
// If the old one has entries, a new entry's global index then differs from the
// index in its proof. Pass the t that RekorV1 got: the server ends with it.
func (l *LogV1) AddShard(t testing.TB) {
	t.Helper()
	l.process.stop()
	l.inactiveShards = fmt.Appendf(l.inactiveShards, "- treeID: %s\n", l.TreeID)
	l.serveNewTree(t)
}

func (l *LogV1) serveNewTree(t testing.TB) {
	t.Helper()
	const hostname = "log.test"
	l.TreeID = run(t, "", rekorV1Tools.path(t, "createtree"), "--admin_server=127.0.0.1:"+l.trillianPort)
	l.Origin = hostname + " - " + l.TreeID
	l.process = start(t, rekorV1Tools.path(t, "rekor-server"), "serve",
		"--rekor_server.address=127.0.0.1", "--port="+l.port,
		"--rekor_server.hostname="+hostname, "--rekor_server.signer="+l.KeyFile,
		"--trillian_log_server.address=127.0.0.1", "--trillian_log_server.port="+l.trillianPort,
		"--trillian_log_server.tlog_id="+l.TreeID,
		"--trillian_log_server.sharding_config="+writeFile(t, "shards.yaml", l.inactiveShards),
		"--search_index.storage_provider=mysql", "--search_index.mysql.dsn="+l.database+"/search",
		"--enable_attestation_storage", "--attestation_storage_bucket=file://"+l.attestations+"?no_tmp_dir=true")
	testkit.Check(t, l.process.await(answers(l.URL+"/api/v1/log")))
}

// startTrillian returns the port of the log server's API.
func startTrillian(t testing.TB, database string) string {
	t.Helper()
	ports := freePorts(t, 4)
	launch := func(program, rpcPort, httpPort string, more ...string) *process {
		return start(t, rekorV1Tools.path(t, program), append(more,
			"--storage_system=mysql", "--quota_system=noop", "--mysql_uri="+database,
			"--rpc_endpoint=127.0.0.1:"+rpcPort, "--http_endpoint=127.0.0.1:"+httpPort)...)
	}
	server := launch("trillian_log_server", ports[0], ports[1])
	signer := launch("trillian_log_signer", ports[2], ports[3], "--force_master", "--election_system=noop", "--sequencer_interval=20ms")
	testkit.Check(t, server.await(listens(ports[0])))
	testkit.Check(t, signer.await(listens(ports[2])))
	return ports[0]
}

func findMariaDB(t testing.TB) (install, server, client string) {
	t.Helper()
	return testkit.Tool(t, "mariadb-install-db"), testkit.Tool(t, "mariadbd"), testkit.Tool(t, "mariadb")
}

// startMariaDB returns a data source name that lacks only "/DATABASE".
func startMariaDB(t testing.TB) string {
	t.Helper()
	install, server, client := findMariaDB(t)
	// Not t.TempDir: a socket's path has to be short.
	dir, err := os.MkdirTemp("", "db")
	testkit.Check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket, port := "--socket="+filepath.Join(dir, "socket"), freePorts(t, 1)[0]
	options := func(more ...string) []string {
		return append([]string{"--no-defaults", "--datadir=" + filepath.Join(dir, "data"), "--tmpdir=" + dir,
			"--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0", "--skip-name-resolve"}, more...)
	}
	run(t, "", install, options("--user=root", "--skip-test-db")...)
	db := start(t, server, options("--user=root", socket, "--bind-address=127.0.0.1", "--port="+port)...)
	testkit.Check(t, db.await(listens(port)))

	schema, err := os.ReadFile(rekorV1Tools.path(t, "storage.sql"))
	testkit.Check(t, err)
	const setUp = `CREATE USER test@'127.0.0.1' IDENTIFIED BY 'test'; GRANT ALL ON *.* TO test@'127.0.0.1';
		CREATE DATABASE search; CREATE DATABASE trillian; USE trillian;`
	run(t, setUp+"\n"+string(schema), client, "--no-defaults", "--user=root", socket)
	return "test:test@tcp(127.0.0.1:" + port + ")"
}
