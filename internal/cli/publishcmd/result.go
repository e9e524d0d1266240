package publishcmd

import (
	"cmp"
	"encoding/json"
	"path"
	"strings"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/release"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// publishResult is what release, revoke and sign print.
type publishResult struct {
	DryRun  bool             `json:"dryRun"`
	Release manifest.Release `json:"release,omitzero"`
	Payload string           `json:"payload"`
	// Document is the payload itself, in a dry run.
	Document json.RawMessage `json:"document,omitzero"`
	Bundle   string          `json:"bundle"`
	InToto   string          `json:"inToto,omitempty"`
	servicesJSON
	Signer  verify.Signer     `json:"signer,omitzero"`
	Entries []verify.LogEntry `json:"entries"`
	Pushed  struct {
		URI    string `json:"uri"`
		Digest string `json:"digest,omitempty"`
	} `json:"pushed,omitzero"`
	Index    indexJSON           `json:"index,omitzero"`
	Imported []command.EventJSON `json:"imported,omitempty"`

	published             *release.Published
	events                []store.Event
	storeFlag, trustFlags string // for the next command
}

// servicesJSON names every service that was asked for, except the registry.
type servicesJSON struct {
	TUF        string   `json:"tuf,omitempty"`
	Fulcio     string   `json:"fulcio,omitempty"`
	Timestamps []string `json:"timestampAuthorities,omitempty"`
	Logs       []string `json:"logs"`

	key string
}

func (p *publication) plan() servicesJSON {
	s := servicesJSON{Fulcio: web.Redact(p.services.fulcioURL), key: "the home's key"}
	if key := p.flags.sign.key.Reference; p.publisher.Signer != nil {
		s.key = p.publisher.Signer.ID().String()
	} else if key != "" { // in a KMS, which a dry run does not ask
		s.key = web.Redact(key)
	}
	if p.flags.into.Trust.Sigstore {
		s.TUF = web.Redact(p.flags.sign.tuf.URL())
	}
	for _, url := range p.services.timestampURLs {
		s.Timestamps = append(s.Timestamps, web.Redact(url))
	}
	for _, log := range p.services.logs {
		s.Logs = append(s.Logs, web.Redact(log.URL))
	}
	return s
}

// rows are for a dry run.
func (s servicesJSON) rows() [][]string {
	rows := [][]string{{"Would sign", "with " + s.key}}
	if s.Fulcio != "" {
		rows[0][1] = "keyless, with a certificate from " + s.Fulcio
	}
	if len(s.Timestamps) > 0 {
		rows = append(rows, []string{"Would stamp at", strings.Join(s.Timestamps, ", ")})
	}
	return append(rows, []string{"Would log in", strings.Join(s.Logs, ", ")})
}

func (s servicesJSON) dryRunHint() string {
	if s.TUF != "" {
		return "Dry run: nothing was signed or written. The services are those that " + s.TUF + " names."
	}
	return "Dry run: nothing was signed or written."
}

func newPublishResult(e repository.Entry, path string, p *publication) *publishResult {
	r := &publishResult{DryRun: p.flags.dryRun, Payload: e.Bundle.Digest(), Bundle: path, servicesJSON: p.plan()}
	if r.Pushed.URI = p.flags.pushTo; p.repository != nil {
		r.Index.Repository = p.repository.String()
		r.Pushed.URI = cmp.Or(r.Pushed.URI, r.Index.Repository+":"+e.Tag())
	}
	if location := p.flags.into.Store.Location; strings.Contains(location, "://") {
		r.storeFlag = " --store URL" // which may hold a password
	} else if location != "" {
		r.storeFlag = " --store " + printable.ShellWord(location)
	}
	r.trustFlags = p.flagsToVerify()
	if r.DryRun {
		r.Document = e.Bundle.Payload
	}
	return r
}

// flagsToVerify is empty for the home's own key, which its policy trusts.
func (p *publication) flagsToVerify() (flags string) {
	switch {
	case p.services.fulcioURL != "":
		flags = " --certificate-identity SUBJECT --certificate-oidc-issuer ISSUER"
	case p.flags.sign.key.Reference != "":
		flags = " --key PUBLIC-KEY"
	}
	for _, root := range p.flags.into.Trust.Roots {
		flags += " --trusted-root " + printable.ShellWord(root)
	}
	if p.flags.into.Trust.Sigstore {
		flags += " --sigstore"
	}
	if p.flags.sign.ownLog.Key != "" && len(p.flags.into.Trust.Roots) == 0 {
		flags += " --trusted-root TRUSTED-ROOT"
	}
	return flags
}

func (r *publishResult) setPublished(published *release.Published, signer verify.Signer) {
	r.published, r.Signer = published, signer
	for _, entry := range published.Signature.Entries {
		host, _, _ := rekorapi.SplitV1(rekorapi.OriginOf(entry))
		r.Entries = append(r.Entries, verify.LogEntry{Log: host, Index: uint64(entry.GetLogIndex())})
	}
}

// printDocument shows what is to be signed.
func (a *app) printDocument(d *document) {
	if a.JSON {
		return
	}
	heading := command.Describe(d.release, d.revocation)
	a.Line("%s", strings.ToUpper(heading[:1])+heading[1:])
	a.Table(command.PayloadRows(d.bundle.Digest(), d.release, d.revocation))
	if d.manifest == nil {
		return
	}
	rows := [][]string{{"NAME", "KIND", "VALUE"}}
	for _, value := range d.manifest.ReferenceValues() {
		// The name is what a policy looks up. Where several values feed it, the key tells them apart.
		name := value.Name
		if label := strings.TrimPrefix(value.Key, name+"/"); value.Key != name && !strings.HasSuffix(name, path.Base(label)) {
			name += " (" + label + ")"
		}
		rows = append(rows, []string{name, cmp.Or(d.manifest.Measurements[value.Key].Kind, value.Algorithm, "value"), value.String()})
	}
	a.Line("")
	a.FitTable(rows, 2)
}

// printPublished shows each step that was taken.
func (a *app) printPublished(d *document, r *publishResult) error {
	r.Release = d.release
	if a.JSON {
		return a.PrintJSON(r)
	}
	var rows [][]string
	step := func(done, planned, text string) {
		if r.DryRun {
			done = "Would " + planned
		}
		if text != "" {
			rows = append(rows, []string{done, text})
		}
	}
	if r.DryRun {
		rows = r.rows()
	} else {
		step("Signed by", "", r.Signer.String())
	}
	for _, entry := range r.Entries {
		step("Logged in", "", entry.String())
	}
	step("Wrote", "write", r.Bundle)
	step("Wrote", "write", r.InToto)
	step("Pushed to", "push to", r.Pushed.URI)
	step("", "", r.Pushed.Digest)
	if r.Index.Repository != "" && !strings.HasPrefix(r.Pushed.URI, r.Index.Repository+":") {
		step("Pushed to", "push to", r.Index.Repository)
	}
	if r.Index.Sequence > 0 {
		step("Index", "", r.Index.String())
	}
	if r.events != nil {
		step("Verified", "", "signature, checkpoint, inclusion proof and entry binding")
		step("Imported", "", command.CountEvents(r.events))
	}
	a.Line("")
	a.Table(rows)
	switch {
	case r.DryRun:
		a.Hint("%s", r.dryRunHint())
	case r.events != nil:
		a.Next("values list" + r.storeFlag)
	case r.Index.Sequence == 1 && r.Fulcio == "" && r.TUF == "":
		a.Hint("")
		a.Hint("`rvctl trust export` writes what sites need in order to trust you.")
	case r.Index.Repository != "":
		a.Hint("")
		a.Hint("Sites get this at their next `rvctl sync`.")
	default:
		if d.revocation != nil {
			a.Hint("No store knows of this yet, the home's included: import it wherever the release went.")
		}
		a.Next("verify " + printable.ShellWord(r.Bundle) + r.trustFlags)
	}
	return nil
}
