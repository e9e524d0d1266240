package store

import (
	"cmp"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/verify"
)

// adopt records what a policy, which may be nil, says of its publishers: which signers
// belong together, their groups and requireFresh. So the floors and revocations of a key outlast
// its removal from the policy, and bind a key that has not signed yet.
func (t *tx) adopt(policy *verify.Policy) error {
	all, err := t.loadPublishers()
	if err != nil || policy == nil {
		return err
	}
	publishers := policy.Publishers()
	for _, publisher := range publishers {
		// A key that guards several publishers does not make them one by being listed.
		unshared := func(s member) bool {
			return !slices.ContainsFunc(publishers, func(other *verify.Publisher) bool { return other != publisher && all.has(other, s) })
		}
		if err := t.join(publisher, all.signersOf(publisher, unshared)); err != nil {
			return err
		}
	}
	for _, publisher := range publishers {
		if err := cmp.Or(t.setGroup(publisher, len(policy.Owners()) > 0), t.setFresh(publisher, policy)); err != nil {
			return err
		}
	}
	return nil
}

// signersOf returns the publisher's signers that are on record, and then those of its other keys that pass keep.
func (p *publishers) signersOf(publisher *verify.Publisher, keep func(member) bool) (signers []member) {
	for _, id := range slices.Sorted(maps.Keys(p.rows)) {
		for _, signer := range p.rows[id].signers {
			if p.byLink[signer][0] == id && (publisher.Accepts(signer.Signer, signer.Job) || p.has(publisher, signer) && keep(signer)) {
				signers = append(signers, signer)
			}
		}
	}
	for _, key := range publisher.Keys() {
		fingerprint, _ := pki.Fingerprint(key) // the policy has seen it succeed
		if signer := (member{Signer: verify.Signer{Key: fingerprint}}); p.byLink[signer] == nil && keep(signer) {
			signers = append(signers, signer)
		}
	}
	return signers
}

// join adds a row that links the signers to each other and to the publisher's name, unless they are linked.
func (t *tx) join(publisher *verify.Publisher, signers []member) error {
	all, row := t.publishers, publisherRow{name: publisher.Name()}
	seen, named := map[int64]bool{}, 0
	for _, signer := range signers {
		if rows := all.byLink[signer]; rows != nil {
			if seen[all.firstRow(rows[0])] {
				continue
			}
			seen[all.firstRow(rows[0])] = true
			if all.isNamed(all.linked(rows[0])) {
				named++
			}
		}
		row.signers = append(row.signers, signer)
	}
	byName := all.byLink[nameLink(row.name)]
	switch {
	case len(row.signers) == 0:
		return nil
	case row.name == "" && (len(row.signers) == 1 || named > 1): // a wide pattern in a flag must not join named publishers for good
		return nil
	case len(row.signers) == 1 && byName != nil && seen[all.firstRow(byName[0])]:
		return nil
	}
	_, err := t.savePublisher(row)
	return err
}

func (p *publishers) isNamed(rows owner) bool {
	for id := range rows {
		if p.rows[id].name != "" {
			return true
		}
	}
	return false
}

func (t *tx) setGroup(publisher *verify.Publisher, hasOwners bool) error {
	all, group := t.publishers, publisher.Rule().Group
	rows := all.same(publisher)
	// Flags such as --key can say no name, group or owner, and so leave a named publisher's as it is.
	if len(rows) == 0 || publisher.Name() == "" && group == "" && all.isNamed(rows) && !hasOwners {
		return nil
	}
	recorded := group == ""
	for id, have := range all.groups {
		if !rows[id] || have == group {
			recorded = recorded || rows[id]
			continue
		}
		delete(all.groups, id)
		if err := t.exec(`DELETE FROM publisher_groups WHERE publisher = $1`, id); err != nil {
			return err
		}
	}
	if recorded {
		return nil
	}
	first := slices.Min(slices.Collect(maps.Keys(rows)))
	all.groups[first] = group
	return t.exec(`INSERT INTO publisher_groups VALUES ($1, $2)`, first, group)
}

// applyRevocations withdraws what a publisher revoked with a key that was not yet known to be its own.
func (t *tx) applyRevocations() (events []Event, err error) {
	records, err := t.records(`WHERE withdrawn = '' AND payload IN (SELECT payload FROM barred WHERE state = $1)`, string(Revoked))
	if err != nil {
		return nil, err
	}
	for _, r := range records {
		owner := t.publishers.linked(r.Evidence.publisherRow)
		bars, err := t.bars(r.payload, func(publisher int64) bool { return owner[publisher] })
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(bars, isRevocation)
		if i < 0 {
			continue
		}
		revocation, err := t.evidenceByID(bars[i].evidence)
		if err != nil {
			return nil, err
		}
		event, err := t.withdraw(r, Revoked, revocationCause+bars[i].reason, revocation)
		if err != nil {
			return nil, err
		}
		events = append(events, event)
	}
	return events, nil
}
