package appraise_test

import (
	"fmt"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
)

// BenchmarkSNP verifies Trustee's JSON, runs the built-in policy and signs an EAR,
// against a release with 100 live versions. "verify" is the first step alone.
func BenchmarkSNP(b *testing.B) {
	m, policy := newMachine(b), appraise.Builtin()
	signer, _ := newSigner()
	stored := [][]appraise.Value{loose(snpTCB), released("100", "", object{"snp_launch_measurement": measurement, "init_data": hostData})}
	for version := range 99 {
		stored = append(stored, released(strconv.Itoa(version), "", object{
			"snp_launch_measurement": []string{fmt.Sprintf("%096x", version)}, "init_data": []string{fmt.Sprintf("%064x", version)},
		}))
	}
	refs, request := references(stored...), appraise.Request{TEE: "snp", Evidence: m.Evidence(guest), RuntimeRaw: nonce}

	for _, step := range []string{"verify", "whole"} {
		b.Run(step, func(b *testing.B) {
			start := processorTime(b)
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					attester := must(appraise.Verify(m.ctx, request))[0]
					if step == "verify" {
						continue
					}
					result := must(policy.Appraise(m.ctx, attester, refs))
					if must(signer.EAR(result)); result.Status != appraise.Affirming {
						b.Errorf("got %s", result.Status)
					}
				}
			})
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "appraisals/s")
			b.ReportMetric(float64(b.N)/(processorTime(b)-start).Seconds(), "appraisals/core-s")
		})
	}
}

// processorTime gives a rate that does not depend on getting every core.
func processorTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
