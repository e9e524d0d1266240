package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
)

// A bench is a user whose home trusts one key and one log.
type bench struct {
	user
	key testbundle.Key
	log *testbundle.Log
}

func newBench(b *testing.B) bench {
	u := bench{newUser(b), testbundle.NewKey(), testbundle.NewLog("log.test")}
	u.write("home/key.pub", u.key.PublicPEM())
	u.write("home/root.json", u.log.Root())
	u.write("home/trust.yaml", "trustedRoots: [root.json]\npublishers: [{name: vendor, keys: [key.pub]}]")
	return u
}

func (u bench) file(b *manifest.Bundle) []byte { return testbundle.File(u.key.Sign(b, u.log)) }

func (u bench) times(args ...string) time.Duration {
	start := time.Now()
	u.succeeds(args...)
	return time.Since(start)
}

// BenchmarkSmallOperations reports how much longer one appraisal and one revocation take beside 100,000 unrelated values than beside 1,000.
func BenchmarkSmallOperations(b *testing.B) {
	u := newBench(b)
	u.write("evidence.json", `{"svn": "1", "report_data": "bm9uY2U="}`)
	u.write("guest.yaml", "release: {id: guest, version: 1}\nvalues: {launch_digest: [abcde], svn: ['1']}")
	u.succeeds("release", "-f", "guest.yaml", "--home", "publisher", "--out", "guest")
	u.succeeds("trust", "export", "trust", "--home", "publisher")
	stores := map[string]int{"small.db": 1, "large.db": 100}
	for store, releases := range stores {
		u.succeeds("import", "--store", store, "--trust", "trust/trust.yaml", "guest/"+repository.ReleaseFile)
		for i := range releases {
			contents := map[string]string{}
			for j := range 1000 {
				contents[fmt.Sprint("name", i, "_", j)] = fmt.Sprint(i, j)
			}
			u.write("bulk.json", string(u.file(testbundle.Release(manifest.Release{ID: fmt.Sprint("bulk", i), Version: "1"}, contents))))
			u.succeeds("import", "--store", store, "bulk.json")
		}
	}
	appraisal, revocation := map[string]time.Duration{}, map[string]time.Duration{}
	for i := 0; b.Loop(); i++ {
		release := testbundle.Release(manifest.Release{ID: "app", Version: fmt.Sprint(i)}, map[string]string{"app": fmt.Sprint(i)})
		u.write("release.json", string(u.file(release)))
		u.write("revocation.json", string(u.file(testbundle.Revocation(release, "CVE-1"))))
		for store := range stores {
			u.succeeds("import", "--store", store, "release.json")
			revocation[store] += u.times("import", "--store", store, "revocation.json")
			appraisal[store] += u.times("appraise", "--store", store, "--tee", "sample", "--insecure-allow-sample", "--evidence", "evidence.json", "--runtime-raw", "nonce")
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(appraisal["large.db"].Seconds()/appraisal["small.db"].Seconds(), "appraise-100k/1k")
	b.ReportMetric(revocation["large.db"].Seconds()/revocation["small.db"].Seconds(), "revoke-100k/1k")
}

// writeLayout makes a repository by hand, since a push for each release would write index.json as often. It returns the bundles' paths.
func (u bench) writeLayout(dir string, releases int) (paths []string) {
	blob := func(mediaType string, data []byte) ocispec.Descriptor {
		d := ocispec.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(data), Size: int64(len(data))}
		u.write(filepath.Join(dir, "blobs/sha256", d.Digest.Encoded()), string(data))
		return d
	}
	layout, config := ocispec.Index{}, blob(ocispec.MediaTypeEmptyJSON, []byte("{}"))
	push := func(tag string, b *manifest.Bundle) string {
		document := repository.Document(b.PayloadType, u.file(b))
		m := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, ArtifactType: document.ArtifactType, Config: config, Layers: []ocispec.Descriptor{blob(document.MediaType, document.Data)}}
		m.SchemaVersion = 2
		d := blob(m.MediaType, testkit.Must(json.Marshal(m)))
		d.Annotations = map[string]string{ocispec.AnnotationRefName: tag}
		layout.Manifests, paths = append(layout.Manifests, d), append(paths, filepath.Join(dir, "blobs/sha256", m.Layers[0].Digest.Encoded()))
		return d.Digest.String()
	}
	now := time.Now().UTC().Truncate(time.Second)
	index := manifest.Index{Repository: strings.Repeat("a", 32), Sequence: 1, Issued: now, Expires: now.AddDate(0, 0, 1)}
	for i := range releases {
		release := manifest.Release{ID: fmt.Sprint("app", i), Version: "1"}
		b := testbundle.Release(release, map[string]string{release.ID: release.ID})
		index.Releases = append(index.Releases, manifest.ListedRelease{Release: release, Payload: b.Digest(), Bundle: push(release.ID+"_1", b)})
	}
	push(repository.IndexTag, &manifest.Bundle{PayloadType: manifest.IndexType, Payload: testkit.Must(index.Marshal())})
	layout.SchemaVersion = 2
	u.write(dir+"/index.json", string(testkit.Must(json.Marshal(layout))))
	u.write(dir+"/oci-layout", `{"imageLayoutVersion":"1.0.0"}`)
	return paths[:releases]
}

// BenchmarkFirstSync compares a first sync of 1,000 releases with importing their files, and one of 10,000 with that.
func BenchmarkFirstSync(b *testing.B) {
	u := newBench(b)
	files := u.writeLayout("1k", 1_000)
	u.writeLayout("10k", 10_000)
	var total [3]time.Duration
	for b.Loop() {
		for i, command := range [][]string{append([]string{"import"}, files...), {"sync", "oci-layout://1k"}, {"sync", "oci-layout://10k"}} {
			total[i] += u.times(command...)
			testkit.Check(b, os.Remove(filepath.Join(u.dir, "home/store.db")))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(total[0].Seconds()/float64(b.N), "s/import")
	b.ReportMetric(total[1].Seconds()/total[0].Seconds(), "sync/import")
	b.ReportMetric(total[2].Seconds()/total[1].Seconds(), "10k/1k")
}
