package store

import (
	"cmp"
	"maps"
	"slices"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/verify"
)

// unsignedPublisher owns the values that no one signed.
const unsignedPublisher = 0

// A publisherRow is a publisher's name with the signers who signed at one import,
// or with those whom a trust policy listed together.
type publisherRow struct {
	id      int64
	name    string
	signers []member
}

// A member is a signer in one job: two repositories that call one workflow are two members.
// Format version 1 recorded no job.
type member struct {
	verify.Signer
	Job verify.Job `json:"job,omitzero"`
}

// nameLink spells a name as a signer that no certificate can give, as it has no issuer.
func nameLink(name string) member { return member{Signer: verify.Signer{Subject: name}} }

// label returns the name, or else the first signer.
func (p publisherRow) label() string {
	if p.name == "" && len(p.signers) > 0 {
		return p.signers[0].String()
	}
	return p.name
}

// links returns what makes p the same publisher as another row.
func (p publisherRow) links() []member {
	if p.name == "" {
		return p.signers
	}
	return append(slices.Clone(p.signers), nameLink(p.name))
}

// publishers is the whole table, which stays small.
type publishers struct {
	rows   map[int64]publisherRow
	byLink map[member][]int64
	// owners and firsts remember the answers of same and firstRow.
	owners map[*verify.Publisher]owner
	firsts map[int64]int64
	// groups has each publisher's group, under one of its rows.
	groups map[int64]string
}

// An owner is the set of rows that are one publisher.
type owner map[int64]bool

func (t *tx) loadPublishers() (*publishers, error) {
	if t.publishers != nil {
		return t.publishers, nil
	}
	type stored struct {
		publisherRow
		signersJSON []byte
		group       string
	}
	rows, err := query(t, func(p *stored) []any { return []any{&p.id, &p.name, &p.signersJSON, &p.group} },
		`SELECT id, p.name, signers, COALESCE(g.name, '') FROM publishers p LEFT JOIN publisher_groups g ON g.publisher = id ORDER BY id`)
	if err != nil {
		return nil, err
	}
	all := &publishers{
		rows: map[int64]publisherRow{}, byLink: map[member][]int64{},
		owners: map[*verify.Publisher]owner{}, firsts: map[int64]int64{}, groups: map[int64]string{},
	}
	for _, row := range rows {
		if err := input.JSON(row.signersJSON, &row.signers); err != nil {
			return nil, t.store.damaged(err)
		}
		all.add(row.publisherRow)
		if row.group != "" {
			all.groups[row.id] = row.group
		}
	}
	t.publishers = all
	return all, nil
}

func (p *publishers) add(row publisherRow) {
	p.rows[row.id] = row
	for _, link := range row.links() {
		p.byLink[link] = append(p.byLink[link], row.id)
	}
	clear(p.owners)
	clear(p.firsts)
}

// same returns the rows that are this publisher's: those with its name or one of
// its signers, and all that are linked to those.
func (p *publishers) same(publisher *verify.Publisher) owner {
	if p.owners[publisher] == nil {
		var start []int64
		for id, row := range p.rows {
			if row.name != "" && row.name == publisher.Name() || slices.ContainsFunc(row.signers, func(m member) bool { return p.has(publisher, m) }) {
				start = append(start, id)
			}
		}
		p.owners[publisher] = p.linked(start...)
	}
	return p.owners[publisher]
}

// has reports whether a member is the publisher's. One whose job is not on record is
// each publisher's that lists its subject, until a name or a job tells whose it is.
func (p *publishers) has(publisher *verify.Publisher, m member) bool {
	if publisher.Accepts(m.Signer, m.Job) {
		return true
	}
	if m.Job != (verify.Job{}) || !publisher.Lists(m.Signer) {
		return false
	}
	for id := range p.linked(p.byLink[m]...) {
		if row := p.rows[id]; row.name != "" || slices.ContainsFunc(row.signers, func(m member) bool { return m.Job != verify.Job{} }) {
			return false
		}
	}
	return true
}

// firstRow returns the oldest row of the publisher that a row belongs to.
func (p *publishers) firstRow(id int64) int64 {
	if _, known := p.firsts[id]; !known {
		rows := slices.Sorted(maps.Keys(p.linked(id)))
		for _, row := range rows {
			p.firsts[row] = rows[0]
		}
	}
	return p.firsts[id]
}

// identify fills in who published e. Any later row may change that.
func (p *publishers) identify(e *Evidence) {
	e.Publisher, e.PublisherID, e.Group = p.rows[e.publisherRow].label(), p.firstRow(e.publisherRow), ""
	for row, group := range p.groups {
		if p.firstRow(row) == e.PublisherID && group > e.Group {
			e.Group = group
		}
	}
}

// linked returns the rows that can be reached from start by shared names and signers.
func (p *publishers) linked(start ...int64) owner {
	found, followed := owner{}, map[member]bool{}
	for queue := start; len(queue) > 0; queue = queue[1:] {
		found[queue[0]] = true
		for _, link := range p.rows[queue[0]].links() {
			if !followed[link] {
				followed[link] = true
				queue = append(queue, p.byLink[link]...)
			}
		}
	}
	return found
}

// rowFor returns the row for a voucher, and adds it if it is new. That is
// done even by an import that changes no value, as the row may link two others.
func (t *tx) rowFor(v verify.Voucher) (int64, error) {
	row := publisherRow{name: v.Publisher.Name()}
	for _, attestation := range v.Signers {
		row.signers = append(row.signers, member{attestation.Signer, attestation.Job})
	}
	slices.SortFunc(row.signers, func(a, b member) int {
		return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.Issuer, b.Issuer), cmp.Compare(a.Subject, b.Subject))
	})
	return t.savePublisher(row)
}

// savePublisher returns the id of the row with that name and those signers, and adds it if there is none.
func (t *tx) savePublisher(row publisherRow) (int64, error) {
	for _, id := range t.publishers.byLink[row.signers[0]] {
		if have := t.publishers.rows[id]; have.name == row.name && slices.Equal(have.signers, row.signers) {
			return id, nil
		}
	}
	signers, err := json.Marshal(row.signers)
	if err != nil {
		return 0, err
	}
	if row.id, err = t.nextID("publishers"); err != nil {
		return 0, err
	}
	t.publishers.add(row)
	return row.id, t.exec(`INSERT INTO publishers VALUES ($1, $2, $3)`, row.id, row.name, string(signers))
}
