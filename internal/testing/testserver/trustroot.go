package testserver

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"os"
	"testing"
	"time"

	common "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	trustroot "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// MergeRoots writes one trusted_root.json with all that the given ones hold,
// and returns its path.
func MergeRoots(t testing.TB, paths ...string) string {
	t.Helper()
	merged := new(trustroot.TrustedRoot)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		testkit.Check(t, err)
		part := new(trustroot.TrustedRoot)
		testkit.Check(t, protojson.Unmarshal(data, part))
		proto.Merge(merged, part)
	}
	return writeTrustedRoot(t, merged)
}

// Services are the URLs that a signing config lists. Any may be left out.
type Services struct {
	Fulcio, TSA, RekorV1, RekorV2 string
}

// SigningConfig writes a Sigstore signing config and returns its path.
func SigningConfig(t testing.TB, s Services) string {
	t.Helper()
	service := func(url string, version uint32) []*trustroot.Service {
		if url == "" {
			return nil
		}
		return []*trustroot.Service{{Url: url, MajorApiVersion: version, ValidFor: sinceYesterday(), Operator: "test"}}
	}
	anyOne := &trustroot.ServiceConfiguration{Selector: trustroot.ServiceSelector_ANY}
	return writeProto(t, "signing_config.json", &trustroot.SigningConfig{
		MediaType:       "application/vnd.dev.sigstore.signingconfig.v0.2+json",
		CaUrls:          service(s.Fulcio, 1),
		RekorTlogUrls:   append(service(s.RekorV2, 2), service(s.RekorV1, 1)...),
		RekorTlogConfig: anyOne,
		TsaUrls:         service(s.TSA, 1),
		TsaConfig:       anyOne,
	})
}

func writeTrustedRoot(t testing.TB, root *trustroot.TrustedRoot) string {
	t.Helper()
	root.MediaType = "application/vnd.dev.sigstore.trustedroot+json;version=0.1"
	return writeProto(t, "trusted_root.json", root)
}

func writeProto(t testing.TB, name string, m proto.Message) string {
	t.Helper()
	return writeFile(t, name, testkit.Must(protojson.MarshalOptions{Multiline: true}.Marshal(m)))
}

func logInstance(url string, id, key []byte, details common.PublicKeyDetails) *trustroot.TransparencyLogInstance {
	return &trustroot.TransparencyLogInstance{
		BaseUrl:       url,
		HashAlgorithm: common.HashAlgorithm_SHA2_256,
		LogId:         &common.LogId{KeyId: id},
		PublicKey:     &common.PublicKey{RawBytes: key, KeyDetails: details, ValidFor: sinceYesterday()},
	}
}

// p256Log describes a log whose ID is the hash of its P-256 key.
func p256Log(url string, key *ecdsa.PrivateKey) *trustroot.TransparencyLogInstance {
	der := testkit.PublicDER(key)
	id := sha256.Sum256(der)
	return logInstance(url, id[:], der, common.PublicKeyDetails_PKIX_ECDSA_P256_SHA_256)
}

func yesterday() time.Time { return time.Now().AddDate(0, 0, -1).Truncate(time.Second) }

func sinceYesterday() *common.TimeRange {
	return &common.TimeRange{Start: timestamppb.New(yesterday())}
}
