package testserver

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestServerDiesWithTheTestProcess(t *testing.T) {
	if os.Getenv("SERVE_UNTIL_KILLED") != "" {
		fmt.Println(RekorV2(t).URL)
		time.Sleep(time.Minute)
		return
	}
	rekorV2Tools.path(t, "posix")
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), "SERVE_UNTIL_KILLED=1", "TMPDIR="+t.TempDir())
	stdout, err := child.StdoutPipe()
	testkit.Check(t, err)
	testkit.Check(t, child.Start())
	url, err := bufio.NewReader(stdout).ReadString('\n')
	testkit.Check(t, err)
	conn, err := net.Dial("tcp", strings.TrimSpace(strings.TrimPrefix(url, "http://")))
	testkit.Check(t, err)
	defer conn.Close()

	testkit.Check(t, child.Process.Kill())
	_ = child.Wait()
	testkit.Check(t, conn.SetReadDeadline(time.Now().Add(20*time.Second)))
	if _, err := conn.Read(make([]byte, 1)); os.IsTimeout(err) {
		t.Error("the server still holds the connection")
	}
}
