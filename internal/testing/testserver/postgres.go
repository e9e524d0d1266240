package testserver

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// PostgresPassword is in every URL of a [PostgresServer], and must be in no output.
const PostgresPassword = "not-for-printing"

// A PostgresServer is Debian's PostgreSQL, on a loopback port and no Unix socket.
type PostgresServer struct {
	bin, dir, port string
	account        *syscall.Credential
	process        *process
	databases      atomic.Int64
}

// Postgres starts a server with a cluster of its own, which takes about a second.
func Postgres(t testing.TB) *PostgresServer {
	t.Helper()
	installed, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(installed) == 0 {
		testkit.Missing(t, "postgresql is not installed; .ci/run lists the Debian packages that tests use")
	}
	// Not t.TempDir, which the server's account could not enter.
	dir, err := os.MkdirTemp("", "postgres")
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, os.RemoveAll(dir)) })
	p := &PostgresServer{bin: filepath.Dir(installed[len(installed)-1]), dir: dir, account: postgresAccount(t)}
	if p.account != nil {
		testkit.Check(t, os.Chown(dir, int(p.account.Uid), int(p.account.Gid)))
	}
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "password"), []byte(PostgresPassword), 0o644))
	// The collation is not byte order, as at most sites, so that code which assumes it is fails here.
	if output, err := p.command("initdb", "--pgdata=data", "--username=rvctl", "--pwfile=password", "--auth=scram-sha-256",
		"--encoding=UTF8", "--locale=C", "--locale-provider=icu", "--icu-locale=en", "--no-sync").CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, output)
	}
	withFreePorts(t, 1, func(ports []string) error {
		p.port = ports[0]
		return p.launch(t)
	})
	return p
}

// postgresAccount returns whom to run the server as where that is not us: it refuses to run as root.
func postgresAccount(t testing.TB) *syscall.Credential {
	t.Helper()
	if os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup("postgres")
	testkit.Check(t, err)
	return &syscall.Credential{Uid: uint32(testkit.Must(strconv.Atoi(account.Uid))), Gid: uint32(testkit.Must(strconv.Atoi(account.Gid)))}
}

func (p *PostgresServer) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(p.bin, program), args...)
	cmd.Dir, cmd.Env = p.dir, []string{"PATH=" + os.Getenv("PATH")}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.account}
	return cmd
}

func (p *PostgresServer) launch(t testing.TB) error {
	t.Helper()
	p.process = startLogged(t, p.command("postgres", "-D", "data", "--listen_addresses=127.0.0.1", "--port="+p.port,
		"--unix_socket_directories=", "--fsync=off", "--shared_buffers=32MB", "--dynamic_shared_memory_type=mmap"))
	t.Cleanup(p.Stop)
	return p.process.await(func() error { return p.execute("SELECT 1") })
}

// Stop ends the server as a crash would: it drops every connection, and must recover at its next start.
func (p *PostgresServer) Stop() {
	_ = p.process.cmd.Process.Signal(syscall.SIGQUIT)
	<-p.process.exited
}

// Start starts a stopped server again, with the same data and URLs. It ends with t.
func (p *PostgresServer) Start(t testing.TB) {
	t.Helper()
	testkit.Check(t, p.launch(t))
}

// NewDatabase creates an empty database and returns its URL. It is safe for concurrent use.
func (p *PostgresServer) NewDatabase(t testing.TB) string {
	t.Helper()
	name := fmt.Sprint("store", p.databases.Add(1))
	testkit.Check(t, p.execute("CREATE DATABASE "+name))
	return p.url(name)
}

func (p *PostgresServer) url(database string) string {
	return fmt.Sprintf("postgres://rvctl:%s@127.0.0.1:%s/%s?sslmode=disable", PostgresPassword, p.port, database)
}

func (p *PostgresServer) execute(statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	conn, err := pgconn.Connect(ctx, p.url("postgres"))
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	return conn.Exec(ctx, statement).Close()
}
