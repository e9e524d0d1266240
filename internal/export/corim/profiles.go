package corim

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"

	"github.com/rvctl/rvctl/internal/export/guests"
)

// The SNP profile's keys for the fields of a report.
const (
	keyMeasurement = 641
	keyHostData    = 642
	keyReportedTCB = 647
)

// chipClass is the OID 1.3.6.1.4.1.3704.3.1, for reports that a chip's own key signed.
const chipClass = "\x2b\x06\x01\x04\x01\x9c\x78\x03\x01"

var tcbFields = []guests.Field{guests.Bootloader, guests.TEE, guests.SNP, guests.Microcode}

var snpProfile = profile{
	uri:     "tag:amd.com,2024:snp-corim-profile",
	shape:   guests.Shape{Launch: guests.Measurement, Software: []guests.Field{guests.HostData}, Platform: tcbFields},
	triples: snpTriples,
}

// snpTriples gives each launch measurement as an instance, by which Veraison looks it up.
func snpTriples(g guests.Guest, _ *Result) (triples []triple, err error) {
	launches, hostData := distinct(g.Items[guests.Measurement]), distinct(g.Items[guests.HostData])
	if len(launches)*len(hostData) > guests.MaxEntries {
		return nil, guests.ErrTooMany
	}
	for _, launch := range launches {
		env := environment{class{cbor.Tag{Number: tagOID, Content: []byte(chipClass)}}, tagged(launch.Bytes)}
		first := []measurement{{keyMeasurement, measured{Digests: digestOf(launch.Bytes)}}}
		tcb := lowestTCB(g, launch.Product())
		if len(hostData) == 0 {
			triples = append(triples, triple{Environment: env, Measurements: slices.Concat(first, tcb)})
		}
		for _, item := range hostData {
			host := []measurement{{keyHostData, measured{Raw: tagged(item.Bytes)}}}
			triples = append(triples, triple{Environment: env, Measurements: slices.Concat(first, host, tcb)})
		}
	}
	return triples, nil
}

// lowestTCB returns the reported TCB, which Veraison takes as a minimum for each part, if the guest has one.
func lowestTCB(g guests.Guest, product string) []measurement {
	positions := []int{0, 1, 6, 7}
	if product == "Turin" {
		positions = []int{1, 2, 3, 7}
	}
	tcb, given := make([]byte, 8), false
	for i, f := range tcbFields {
		if version, ok := g.Lowest(f); ok {
			tcb[positions[i]], given = version, true
		}
	}
	if !given {
		return nil
	}
	return []measurement{{keyReportedTCB, measured{SVN: &cbor.Tag{Number: tagSVN, Content: binary.LittleEndian.Uint64(tcb)}}}}
}

var psaProfile = profile{
	uri:     "tag:arm.com,2025:psa#1.0.0",
	shape:   guests.Shape{Launch: guests.Component, Platform: []guests.Field{guests.ImplementationID, guests.SignerID}},
	triples: psaTriples,
}

func psaTriples(g guests.Guest, result *Result) (triples []triple, err error) {
	implementations := distinct(g.Items[guests.ImplementationID])
	if len(implementations) == 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("left out %s, because the store has no %s", g.Release, guests.ImplementationID))
		return nil, nil
	}
	if len(implementations)*len(g.Items[guests.Component]) > guests.MaxEntries {
		return nil, guests.ErrTooMany
	}
	var components []measurement
	var unsigned []string
	for _, item := range g.Items[guests.Component] {
		suffix := strings.TrimPrefix(item.Name, string(guests.Component))
		componentType, _, _ := strings.Cut(strings.TrimPrefix(suffix, "."), "#")
		signer := signerOf(g, suffix)
		if signer == nil {
			signer, unsigned = make([]byte, 32), append(unsigned, item.Name)
		}
		components = append(components, measurement{"psa.software-component",
			measured{Digests: digestOf(item.Bytes), Name: componentType, Keys: []cbor.Tag{*tagged(signer)}}})
	}
	if unsigned != nil {
		result.Warnings = append(result.Warnings, fmt.Sprintf("%s has no %s for %s; the profile needs one and Veraison does not compare it, so it is zeros",
			g.Release, guests.SignerID, strings.Join(slices.Compact(unsigned), ", ")))
	}
	for _, id := range implementations {
		triples = append(triples, triple{Environment: environment{Class: class{*tagged(id.Bytes)}}, Measurements: components})
	}
	return triples, nil
}

// signerOf returns the signer id for the component whose name ends in suffix, or else the one for all.
func signerOf(g guests.Guest, suffix string) []byte {
	for _, name := range []string{string(guests.SignerID) + suffix, string(guests.SignerID)} {
		signers := g.Items[guests.SignerID]
		if i := slices.IndexFunc(signers, func(item guests.Item) bool { return item.Name == name }); i >= 0 {
			return signers[i].Bytes
		}
	}
	return nil
}
