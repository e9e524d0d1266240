package measure_test

import (
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/measure"
)

func vectorFor(t *testing.T, suffix string) string {
	t.Helper()
	for _, v := range guestVectors(t) {
		if strings.HasSuffix(v.Args, suffix) {
			return v.Want[0]
		}
	}
	t.Fatalf("no vector ends in %q", suffix)
	return ""
}

func TestSNPLists(t *testing.T) {
	var want []string
	for _, cpu := range []string{"EPYC-Milan", "EPYC-Genoa"} {
		for _, count := range []string{"1", "2", "4", "220"} {
			want = append(want, vectorFor(t, "--mode snp --vcpus "+count+" --vcpu-type "+cpu))
		}
	}
	wantDigests(t, command("snp ovmf.fd --vcpus 220,1-2 --vcpus 2,4 --vcpu-type EPYC-Milan,EPYC-Genoa,EPYC-Milan"), want...)
}

func TestSNPMatch(t *testing.T) {
	for _, c := range []struct{ guest, vector, want string }{
		{"ovmf.fd", "--vcpus 220 --vcpu-type EPYC-Genoa", "--vcpus 220 --vcpu-type EPYC-Genoa --vmm-type QEMU --guest-features 0x1"},
		{"ovmf.fd --vcpus 8 --vmm-type ec2", "0x209", "--vcpus 2 --vcpu-type EPYC-Turin --vmm-type QEMU --guest-features 0x209"},
		{"ovmf.fd --vcpu-sig 0xaa0f02", "0xaa0f02 --vcpu-type EPYC", "--vcpus 2 --vcpu-sig 0xaa0f02 --vmm-type QEMU --guest-features 0x1"},
		{"ovmf.fd", "--vcpus 3 --vmm-type gce", "--vcpus 3 --vmm-type gce --guest-features 0x1"},
		{"ovmf-old.fd", "0x21 --legacy-fpu", "--vcpus 2 --vcpu-type EPYC-Milan --vmm-type QEMU --guest-features 0x21 --legacy-fpu"},
		{"ovmf-old.fd", "--legacy-rdx", "--vcpus 2 --vmm-type ec2 --guest-features 0x1 --legacy-rdx"},
		{"ovmf-old.fd --mode seves", "EPYC-Rome --legacy-fpu", "--vcpus 2 --vcpu-type EPYC-Rome --vmm-type QEMU --legacy-fpu"},
		{"ovmf.fd --mode snp:svsm --svsm svsm.bin --vars-size 540672", "540672", "--vcpus 3 --vcpu-type EPYC-Genoa --vmm-type QEMU"},
	} {
		digest := vectorFor(t, c.vector)
		raw, _ := hex.DecodeString(digest)
		for _, spelling := range []string{digest, strings.ToUpper(digest), base64.StdEncoding.EncodeToString(raw)} {
			if got := measured(t, command("snp "+c.guest+" --match "+spelling)).Values[0].Display; got != c.want {
				t.Errorf("%s: got %q, want %q", c.vector, got, c.want)
			}
		}
	}

	_, err := measure.Measure(t.Context(), command("snp ovmf.fd --mode seves --match "+strings.Repeat("0", 64)))
	if fault.Reason(err) != "no-match" {
		t.Errorf("got %v", err)
	}
}

// BenchmarkSNP shows that 220 vCPU counts cost little more than one. The firmware has OVMF's usual 4 MiB.
func BenchmarkSNP(b *testing.B) {
	tables := contentOf(b, guestData, "ovmf.fd")
	path := fileWith(b, slices.Concat(make([]byte, 4<<20-len(tables)), tables))
	elapsed := map[string]time.Duration{}
	for b.Loop() {
		for _, vcpus := range []string{"1", "1-220"} {
			req := command("snp --vcpu-type EPYC-Milan --vcpus " + vcpus)
			req.Path = path
			start := time.Now()
			measured(b, req)
			elapsed[vcpus] += time.Since(start)
		}
	}
	b.ReportMetric(float64(elapsed["1-220"])/float64(elapsed["1"]), "times-one-vCPU")
}
