// Package corim writes reference values as a Concise Reference Integrity
// Manifest, in the profiles that Veraison's SEV-SNP and PSA schemes read.
//
// The last tagged github.com/veraison/corim predates those profiles, so the few
// structures that they need are spelled out here.
//
// The SNP profile has a triple for each launch measurement (key 641) and host data (642).
// The reported TCB (647) has the lowest of each patch level, and 0 for one that the store
// lacks. Veraison reads it in Milan's layout, whatever the processor.
//
// The PSA profile has a triple for each psa_implementation_id, which is the class id.
//
// A CoMID's id ends with its release, so that an admin can find it after a revocation.
// Since ids derive from the content, Veraison refuses an unchanged export as one it has.
package corim
