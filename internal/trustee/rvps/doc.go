// Package rvps reads and writes the messages and files of Trustee's reference value provider.
//
// A record has one date, the earliest expiry among its name's live values. Where a version
// drops an expired record and its default simple policy looks the name up, the record gets
// no expiry: one expired value that still passes is less harm than every value passing.
// The same values give the same bytes.
//
// Trustee's Helm chart keeps the LocalFs storage in the RVPS's pod, under
// /opt/confidential-containers/attestation-service/reference_values. On import each value
// keeps its record's expiry, and one that rvctl wrote with none lasts 12 months.
package rvps
