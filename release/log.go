package release

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
)

// logOnce gives the job's signature an entry in log, unless an earlier run has.
func (p *Publisher) logOnce(ctx context.Context, j *job, log rekor.Writer) (err error) {
	if err := j.checkNotAhead(ctx, log); err != nil {
		return err
	}
	own := j.signature
	s := rekor.Submission{
		PayloadType: j.bundle.PayloadType, Payload: j.bundle.Payload, Signature: own.Bytes,
		Key: p.Signer.keyOf(own), PreferDSSE: p.PreferDSSE,
	}
	if p.Signer.certificate != nil {
		s.Certificate = own.Certificate
	}
	isWrong := func(e *rekor.Entry) bool { return p.checkEntry(log, s, e) != nil }
	s.Known = slices.DeleteFunc(slices.Clone(own.Entries), func(e *rekor.Entry) bool { return isWrong(e) || j.isPlaced(e) })

	entry := j.entries[log.Name()]
	if entry == nil || isWrong(entry) {
		if err := j.save(); err != nil { // the signature must outlive a lost reply
			return err
		}
		if entry, err = log.Append(ctx, s); err != nil {
			return err
		}
		if err := p.checkEntry(log, s, entry); err != nil {
			return fmt.Errorf("its reply is wrong: %w", err)
		}
	}

	// An earlier proof of the same entry is kept, so that a repeat changes no byte of the bundle.
	switch i := slices.IndexFunc(own.Entries, func(have *rekor.Entry) bool { return sameEntry(have, entry) }); {
	case i < 0:
		own.Entries = append(own.Entries, entry)
	case isWrong(own.Entries[i]):
		own.Entries[i] = entry
	default:
		entry = own.Entries[i]
	}
	j.entries[log.Name()] = entry
	return j.save()
}

// checkNotAhead refuses an embedded log that lacks the job's earlier entries: they are from another copy of it.
func (j *job) checkNotAhead(ctx context.Context, log rekor.Writer) error {
	embedded, ok := log.(*rekor.Embedded)
	if !ok {
		return nil
	}
	entries := slices.AppendSeq(j.bundle.Entries(), maps.Values(j.entries))
	return embedded.CheckExtends(ctx, "the checkpoint in this bundle or its progress file", rekorapi.Checkpoints(entries))
}

// isPlaced reports whether it is known which log gave an entry. Another log
// may hold the signature at the same index, and must not be taken to mean this entry.
func (j *job) isPlaced(e *rekor.Entry) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(j.entries)), func(placed *rekor.Entry) bool { return sameEntry(placed, e) })
}

// sameEntry is true of any two proofs of one entry.
func sameEntry(a, b *rekor.Entry) bool {
	return a.GetLogIndex() == b.GetLogIndex() && rekorapi.OriginOf(a) == rekorapi.OriginOf(b)
}

// checkEntry also completes the log ID of an entry that was rebuilt from tiles.
func (p *Publisher) checkEntry(log rekor.Writer, s rekor.Submission, entry *rekor.Entry) error {
	trusted := p.TrustedLogs
	if embedded, ok := log.(*rekor.Embedded); ok {
		if trusted = []*rekor.Log{embedded.Log()}; !embedded.Cosigned(entry) {
			return fault.Refuse("witnesses", "the entry's checkpoint lacks the cosignatures of the log's witnesses")
		}
	}
	if err := s.Check(entry); err != nil || len(trusted) == 0 {
		return err
	}
	proven, err := trustroot.Prove(trusted, entry)
	if proven == nil {
		return cmp.Or(err, fault.Refuse("unknown-log", "the entry is from a log with the ID %.8x, which the trusted root does not list", entry.GetLogId().GetKeyId()))
	}
	entry.LogId.KeyId = proven.Log.ID
	return nil
}
