package server

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
)

const (
	benchConnections = 4
	benchImports     = 20
	benchCallers     = 16
	namesPerRelease  = 10_000
)

func benchName(i int) string { return fmt.Sprintf("measurement.binary.component-%06d", i) }

func startWithNames(b *testing.B, names int) *replica {
	s := newSite(b)
	var releases []*manifest.Bundle
	for first := 0; first < names; first += namesPerRelease {
		contents := map[string]string{}
		for i := first; i < first+namesPerRelease; i++ {
			contents[benchName(i)] = benchName(i)
		}
		releases = append(releases, s.sign(testbundle.Release(manifest.Release{ID: fmt.Sprint("app", first), Version: "1"}, contents)))
	}
	s.imports(releases...)
	return s.start()
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // cannot fail with these arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// queryNames makes b.N keyed gRPC queries, spread over all names, and checks each
// answer. It returns the CPU time for one, of server and clients together.
func queryNames(b *testing.B, r *replica, names int) time.Duration {
	var clients [benchConnections]func(string) (string, error)
	for i := range clients {
		clients[i] = r.client()
		must(clients[i](benchName(0)))
	}
	var next atomic.Int64
	var group sync.WaitGroup
	took, cpuBefore := make([]time.Duration, b.N), cpuTime()
	b.ResetTimer()
	for caller := range benchCallers {
		group.Go(func() {
			for i := int(next.Add(1)) - 1; i < b.N; i = int(next.Add(1)) - 1 {
				name, start := benchName(i*7919%names), time.Now()
				got, err := clients[caller%benchConnections](name)
				if took[i] = time.Since(start); err != nil || got != `["`+testbundle.Digest(name)+`"]` {
					b.Errorf("%s: got %q, %v", name, got, err)
					return
				}
			}
		})
	}
	group.Wait()
	b.StopTimer()
	cpu := (cpuTime() - cpuBefore) / time.Duration(b.N)
	slices.Sort(took)
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "queries/s")
	b.ReportMetric(took[b.N*99/100].Seconds()*1e3, "p99-ms")
	b.ReportMetric(took[b.N-1].Seconds()*1e3, "max-ms")
	b.ReportMetric(cpu.Seconds()*1e6, "cpu-µs/query")
	return cpu
}

// Run it with -benchtime 100000x, which asks for each name of the large store once.
func BenchmarkServe(b *testing.B) {
	var small time.Duration
	r := startWithNames(b, 10_000)
	b.Run("names=10000", func(b *testing.B) { small = queryNames(b, r, 10_000) })
	r.stop()

	const names = 100_000
	r = startWithNames(b, names)
	b.Run("names=100000", func(b *testing.B) {
		if large := queryNames(b, r, names); small > 0 {
			b.ReportMetric(float64(large)/float64(small), "x-cpu-of-10000")
		}
	})

	version := 0
	importOne := func() (name string, err error) {
		version++
		name = fmt.Sprint("new", version)
		return name, r.tryImport(r.release(fmt.Sprint(version), name, "x"))
	}
	b.Run("names=100000/importing", func(b *testing.B) {
		var done atomic.Bool
		var importer sync.WaitGroup
		first := version
		importer.Go(func() {
			for ; !done.Load() && version-first < benchImports; time.Sleep(100 * time.Millisecond) {
				if _, err := importOne(); err != nil {
					b.Error(err)
				}
			}
		})
		queryNames(b, r, names)
		done.Store(true)
		importer.Wait()
		b.ReportMetric(float64(version-first), "imports")
	})

	b.Run("names=100000/import-to-answer", func(b *testing.B) {
		query, slowest := r.client(), time.Duration(0)
		for range 3 { // whatever b.N is
			r.server.follower.CatchUp(r.ctx)
			name, start := must(importOne()), time.Now()
			eventually(b, "the import is served", func() bool { return must(query(name)) != "" })
			slowest = max(slowest, time.Since(start))
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(slowest.Seconds()*1e3, "max-ms")
	})
}
