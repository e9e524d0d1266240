package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
)

// BenchmarkList runs set-reference-value-list on a list of 1,000 different
// bundles and on one of 10,000, each into a new store, and reports the ratio.
func BenchmarkList(b *testing.B) {
	for _, shape := range []struct {
		name                string
		oneRelease, oneName bool
	}{{"distinct", false, false}, {"one-release", true, false}, {"one-name", false, true}, {"one-of-both", true, true}} {
		b.Run(shape.name, func(b *testing.B) {
			l := newBenchList(b, shape.oneRelease, shape.oneName)
			for _, operation := range []string{"add", "refresh"} {
				b.Run(operation+"/sqlite", func(b *testing.B) {
					l.compare(b, operation, func(t testing.TB) string { return filepath.Join(t.TempDir(), "store.db") })
				})
				b.Run(operation+"/postgres", func(b *testing.B) { l.compare(b, operation, testserver.Postgres(b).NewDatabase) })
			}
		})
	}
}

type benchList struct {
	dir   string
	names []string
}

func newBenchList(b *testing.B, oneRelease, oneName bool) *benchList {
	l, key, log := &benchList{dir: b.TempDir()}, testbundle.NewKey(), testbundle.NewLog("log.test")
	l.write(b, "key.pub", []byte(key.PublicPEM()))
	l.write(b, "root.json", []byte(log.Root()))
	for i := range 10_000 {
		id, name := fmt.Sprint("app", i), fmt.Sprint("name", i)
		if oneRelease {
			id = "app"
		}
		if oneName {
			name = "name"
		}
		bundle := testbundle.Release(manifest.Release{ID: id, Version: fmt.Sprintf("1.%d.0", i)}, map[string]string{name: fmt.Sprint(i)})
		l.write(b, fmt.Sprint(i, ".json"), testbundle.File(key.Sign(bundle, log)))
		l.names = append(l.names, name)
	}
	return l
}

func (l *benchList) compare(b *testing.B, operation string, newStore func(testing.TB) string) {
	items := make([]string, len(l.names))
	for i, name := range l.names {
		items[i] = fmt.Sprintf(`{"id":%q,"version":"1.%d.0","type":"binary","operation_type":%q,
			"provenance_info":{"type":"rv-release-manifest"},"provenance_source":{"protocol":"file","uri":"%d.json"}}`, name, i, operation, i)
	}
	var wall, cpu [2]time.Duration
	for b.Loop() {
		for i, count := range []int{1_000, 10_000} {
			l.write(b, "list.json", fmt.Appendf(nil, `{"rv_list":[%s]}`, strings.Join(items[:count], ",")))
			cmd := exec.Command("rvctl", "set-reference-value-list", "--rv-list", "list.json", "--key", "key.pub", "--trusted-root", "root.json", "--store", newStore(b))
			cmd.Dir = l.dir
			started := time.Now()
			if output, err := cmd.CombinedOutput(); err != nil {
				b.Fatalf("%v: %.500s", err, output)
			}
			wall[i] += time.Since(started)
			cpu[i] += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(wall[0].Seconds()/float64(b.N), "s/1k")
	b.ReportMetric(cpu[0].Seconds()/float64(b.N), "cpu-s/1k")
	b.ReportMetric(wall[1].Seconds()/wall[0].Seconds(), "10k/1k")
	b.ReportMetric(cpu[1].Seconds()/cpu[0].Seconds(), "cpu-10k/1k")
}

func (l *benchList) write(b *testing.B, name string, data []byte) {
	if err := os.WriteFile(filepath.Join(l.dir, name), data, 0o600); err != nil {
		b.Fatal(err)
	}
}
