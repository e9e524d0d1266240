package cosign

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/sigstore/sigstore-go/pkg/tlog"
	sigstore "github.com/sigstore/sigstore-go/pkg/verify"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
)

// A LogEntry is where a log includes the signature.
type LogEntry struct {
	Log   string `json:"log"`
	Index uint64 `json:"index"`
}

// evidence is what the logs and the timestamp authorities prove.
type evidence struct {
	inclusions []*rekor.Inclusion // one for each distinct log
	timed      []*tlog.Entry      // the entries with a signed time, for sigstore-go
	stamps     []time.Time
	noStamp    error // why there is none
}

// times returns when trusted parties saw the signature.
func (e *evidence) times() []time.Time {
	times := slices.Clone(e.stamps)
	for _, entry := range e.timed {
		times = append(times, entry.IntegratedTime())
	}
	return times
}

// checkLogs holds a bundle to the rules for a release's entries. sigstore-go's
// are weaker: it takes a promise without a proof from a bundle that calls itself
// version 0.1, and for Rekor v2 it ignores the entry's body, the proof's own size
// and root, and the validity of the log's key.
//
// Entries of unknown logs are passed over; every other one must be true.
func (b *Bundle) checkLogs(c claim, signed subject, p Policy) (*evidence, error) {
	e, err := b.checkTimestamps(c)
	if err != nil {
		return nil, err
	}
	var shortfall error
	for _, entry := range b.entries {
		proven, err := trustroot.Prove(c.publisher.Logs(), entry)
		if err != nil {
			return nil, err
		}
		if proven == nil {
			shortfall = cmp.Or(shortfall, unknownLog(entry))
			continue
		}
		if err := b.checkBinding(proven, c, signed); err != nil {
			return nil, err
		}
		if err := cmp.Or(proven.CheckValidity(e.stamps, cmp.Or(p.At, time.Now())), c.publisher.CheckWitnesses(proven.Checkpoint)); err != nil {
			shortfall = err
		} else if err := e.add(entry, proven.Inclusion); err != nil {
			return nil, err
		}
	}
	if len(e.inclusions) >= c.publisher.logs {
		return e, nil
	}
	if len(b.entries) == 0 {
		return nil, fault.Refuse(reasonUnlogged, "the bundle has no log entry")
	}
	return nil, cmp.Or(shortfall, fault.Refuse(reasonLogThreshold,
		"the signature must be in %d distinct trusted logs, and is in %d", c.publisher.logs, len(e.inclusions)))
}

func (b *Bundle) checkTimestamps(c claim) (*evidence, error) {
	stamps, failures, err := sigstore.VerifySignedTimestamp(b.entity, c.material)
	if err != nil {
		return nil, fault.Refuse(reasonNoTime, "%v", err)
	}
	e := &evidence{noStamp: cmp.Or(errors.Join(failures...), errors.New("the bundle has no timestamp"))}
	for _, stamp := range stamps {
		e.stamps = append(e.stamps, stamp.Time)
	}
	return e, nil
}

func (e *evidence) add(entry *rekor.Entry, inclusion *rekor.Inclusion) error {
	if slices.ContainsFunc(e.inclusions, func(have *rekor.Inclusion) bool { return pki.SameKey(have.Log.Key, inclusion.Log.Key) }) {
		return nil
	}
	e.inclusions = append(e.inclusions, inclusion)
	if inclusion.Time.IsZero() {
		return nil
	}
	timed, err := tlog.ParseTransparencyLogEntry(entry)
	if err != nil {
		return fault.Refuse(reasonEntryKind, "entry %d of %s: %v", inclusion.Index, inclusion.Log.Name(), err)
	}
	e.timed = append(e.timed, timed)
	return nil
}

func unknownLog(entry *rekor.Entry) error {
	return fault.Refuse(reasonUnknownLog, "the entry is from the unknown log %.120q (ID %.8x); if you trust that log, give its trusted root, "+
		"which `rvctl trust update` fetches for Sigstore's", rekorapi.OriginOf(entry), entry.GetLogId().GetKeyId())
}

// checkBinding checks that the entry is for this content, this signature and this signer.
func (b *Bundle) checkBinding(proven *trustroot.Proven, c claim, signed subject) error {
	refuse := func(reason, why string) error {
		return fault.Refuse(reason, "entry %d of %s %s", proven.Index, proven.Log.Name(), why)
	}
	body, err := rekor.ParseBody(proven.Entry.GetCanonicalizedBody())
	if err != nil {
		return refuse(reasonEntryKind, "is unreadable: "+err.Error())
	}
	if !b.isCoveredBy(body, signed) {
		return refuse(reasonEntryPayload, "is for other content")
	}
	at := slices.IndexFunc(body.Signatures, func(s rekor.LoggedSignature) bool { return bytes.Equal(s.Bytes, b.signature.Signature()) })
	if at < 0 {
		return refuse(reasonEntrySignature, "is for another signature than the bundle's")
	}
	if !c.isSignerOf(body.Signatures[at]) {
		return refuse(reasonEntryKey, "is for another key or certificate than the one that signed")
	}
	return nil
}

func (b *Bundle) isCoveredBy(body *rekor.Body, signed subject) bool {
	if envelope := b.entity.GetDsseEnvelope(); envelope != nil {
		return body.Covers(envelope.GetPayloadType(), envelope.GetPayload())
	}
	return body.Kind == "hashedrekord" && body.Hash == signed.algorithm.hash && bytes.Equal(body.Digest, signed.sum)
}

func (c claim) isSignerOf(logged rekor.LoggedSignature) bool {
	if c.cert != nil {
		return bytes.Equal(logged.Certificate, c.cert.Raw)
	}
	return logged.Certificate == nil && pki.SameKey(c.key, logged.PublicKey())
}
