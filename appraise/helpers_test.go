package appraise_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

type object = map[string]any

var (
	nonce = []byte("a fresh nonce")
	guest = et.Guest{Measurement: bytes.Repeat([]byte{0xab}, 48), HostData: bytes.Repeat([]byte{0xcd}, 32), ReportData: nonce}

	measurement = []string{hex.EncodeToString(guest.Measurement)}
	hostData    = []string{hex.EncodeToString(guest.HostData)}
	other48     = []string{strings.Repeat("11", 48)}
	other32     = []string{strings.Repeat("22", 32)}

	snpTCB = object{"snp_bootloader": []int{et.Bootloader}, "snp_microcode": []int{et.Microcode}, "snp_snp_svn": []int{et.SNP}, "snp_tee_svn": []int{et.TEE}}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// values makes one value for each name, all with the facts of like.
func values(like appraise.Value, byName object) []appraise.Value {
	var list []appraise.Value
	for name, value := range byName {
		like.Name, like.JSON = name, []byte(claims.Text(value))
		list = append(list, like)
	}
	return list
}

func loose(byName object) []appraise.Value { return values(appraise.Value{}, byName) }

func released(version, withdrawn string, byName object) []appraise.Value {
	return values(appraise.Value{Publisher: "platform", Release: "app", Version: version, Withdrawn: withdrawn}, byName)
}

func references(lists ...[]appraise.Value) *appraise.References {
	var all []appraise.Value
	for _, list := range lists {
		all = append(all, list...)
	}
	return must(appraise.NewReferences(all))
}

// A machine is a generated SNP processor.
type machine struct {
	*et.AMD
	ctx context.Context
}

func newMachine(t testing.TB) machine {
	amd := et.NewAMD(t, et.Genoa)
	return machine{amd, pki.WithTestRoots(t.Context(), amd.Roots()...)}
}

// attest verifies the guest's evidence, with the rest of the request as given.
func (m machine) attest(g et.Guest, request appraise.Request) *appraise.Attester {
	request.TEE, request.Evidence = "snp", m.Evidence(g)
	return must(appraise.Verify(m.ctx, request))[0]
}

func (m machine) fresh() *appraise.Attester {
	return m.attest(guest, appraise.Request{RuntimeRaw: nonce})
}

func compile(source string) *appraise.Policy {
	return must(appraise.Compile("test", []byte("package policy\n"+source)))
}

// wantStatus also wants one of the reasons to contain reason.
func wantStatus(t *testing.T, result *appraise.Result, status appraise.Status, reason string) {
	t.Helper()
	if result.Status != status || !strings.Contains(strings.Join(result.Reasons, "\n"), reason) {
		t.Errorf("got %s %v %q, want %s for the reason %q", result.Status, result.Vector, result.Reasons, status, reason)
	}
}
