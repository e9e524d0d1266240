package audit_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/verify"
)

func ExampleAuditor_Releases() {
	const dir = "../testdata/releases/script-v2"
	policy, err := verify.NewPolicy(verify.PolicyFile{
		TrustedRoots: []string{"trusted_root.json"},
		Publishers:   []verify.PublisherRule{{Keys: []string{"signer.pub"}}},
	}, dir)
	if err != nil {
		log.Fatal(err)
	}
	bundle, err := os.ReadFile(filepath.Join(dir, "release-manifest.trustee-bundle.json"))
	if err != nil {
		log.Fatal(err)
	}
	stateDir, err := os.MkdirTemp("", "audit") // a real auditor keeps its state
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(stateDir) }()

	auditor := audit.Auditor{Policy: policy, Locations: []string{filepath.Join(dir, "log")}, StateFile: filepath.Join(stateDir, "state.json")}
	report, err := auditor.Releases(context.Background(), audit.Release{Document: audit.Document{Data: bundle}, ID: "demo-app"})
	if err != nil {
		fmt.Println(err)
		return
	}
	for _, step := range report.Subjects[0].Steps {
		fmt.Println(step.Status, step.Step)
	}
	// Output:
	// PASS value
	// PASS signer
	// PASS binding
	// PASS checkpoints
	// PASS entry
	// PASS inclusion
	// PASS consistency
	// SKIPPED history
}
