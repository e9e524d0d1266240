package measure

import (
	"slices"
	"testing"
)

func FuzzNumberLists(f *testing.F) {
	for _, seed := range []string{"1,2,4-16", "4096, 3 - 1", "1-99999999999", "-1,,+2"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, list string) {
		j, err := newJob(Request{Kind: "snp", Path: "OVMF.fd", Flags: map[string][]string{"vcpus": {list}}})
		if err != nil {
			t.Fatal(err)
		}
		counts, _ := j.numbers("vcpus", 1, maxVCPUs)
		if len(counts) > 0 && (!slices.IsSorted(counts) || counts[0] < 1 || counts[len(counts)-1] > maxVCPUs) {
			t.Errorf("got %v", counts)
		}
	})
}
