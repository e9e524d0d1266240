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
	check(t, err)
	check(t, child.Start())
	url, err := bufio.NewReader(stdout).ReadString('\n')
	check(t, err)
	conn, err := net.Dial("tcp", strings.TrimSpace(strings.TrimPrefix(url, "http://")))
	check(t, err)
	defer conn.Close()

	check(t, child.Process.Kill())
	_ = child.Wait()
	check(t, conn.SetReadDeadline(time.Now().Add(20*time.Second)))
	if _, err := conn.Read(make([]byte, 1)); os.IsTimeout(err) {
		t.Error("the server still holds the connection")
	}
}
