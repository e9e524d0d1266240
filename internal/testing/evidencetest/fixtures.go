package evidencetest

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"

	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// FixturePath returns the path of a file of committed evidence.
func FixturePath(name string) string {
	return filepath.Join(testkit.Root(), "testdata", "evidence", "hardware", name)
}

// Fixture returns a file of committed evidence. Fuzz targets need these, because
// each of their workers would generate other roots than those of the seeds.
func Fixture(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(FixturePath(name))
	testkit.Check(t, err)
	return data
}

// FixtureCerts returns the certificates in a committed PEM file.
func FixtureCerts(t testing.TB, name string) []*x509.Certificate {
	t.Helper()
	return testkit.Must(cryptoutils.UnmarshalCertificatesFromPEM(Fixture(t, name)))
}

// NVIDIAFixture returns the path of a file of the committed set of NVIDIA's kind.
func NVIDIAFixture(name string) string {
	return filepath.Join(testkit.Root(), "testdata", "evidence", "nvidia", name)
}

// NVIDIASample returns a real report, chain or RIM of NVIDIA's.
func NVIDIASample(t testing.TB, name string) []byte {
	t.Helper()
	return testkit.Must(os.ReadFile(testkit.Data(t, "vendor/nvidia/"+name)))
}
