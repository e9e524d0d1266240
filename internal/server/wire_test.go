package server

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc/mem"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/attestationpb"
	"github.com/rvctl/rvctl/manifest"
)

// h2c is an HTTP/2 client that knows nothing of gRPC or protobuf.
func h2c(t testing.TB) *http.Client {
	transport := &http.Transport{Protocols: &http.Protocols{}, HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

func (r *replica) rawRequest(method string, body io.Reader, headers ...string) *http.Request {
	request := must(http.NewRequestWithContext(r.Context(), http.MethodPost, "http://"+r.grpc+"/"+method, body))
	for _, header := range append(headers, "Content-Type: application/grpc", "TE: trailers") {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	return request
}

func frame(message string) io.Reader {
	return bytes.NewReader(append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...))
}

// field encodes a string or a message.
func field(number byte, content string) string {
	return string(binary.AppendUvarint([]byte{number<<3 | 2}, uint64(len(content)))) + content
}

// raw sends a message's bytes, and returns those of the reply with its gRPC status.
func (r *replica) raw(method, message string, headers ...string) (reply, status string) {
	r.Helper()
	response, err := h2c(r.TB).Do(r.rawRequest(method, frame(message), headers...))
	check(r.TB, err)
	defer response.Body.Close()
	body := must(io.ReadAll(response.Body))
	return string(body[min(5, len(body)):]), response.Trailer.Get("Grpc-Status") + response.Header.Get("Grpc-Status")
}

func TestRVPSInLiteralBytes(t *testing.T) {
	s := newSite(t)
	s.Verify.InsecureAllowUnsigned = true
	r := s.start()
	admin := bearer(s.admin, `{"exp":4102444800}`)
	const register = "\x0a\x44" + `{"version":"0.1.0","type":"sample","payload":"eyJzdm4iOlsiMSJdfQ=="}` // {"svn":["1"]}
	for _, step := range []struct{ method, request, reply, status string }{
		{"QueryReferenceValue", "", "\x0a\x02{}", "0"},
		{"RegisterReferenceValue", register, "", "0"},
		{"QueryReferenceValue", "\x0a\x03svn", "\x0a\x05" + `["1"]`, "0"},
		{"QueryReferenceValue", "", "\x0a\x0d" + `{"svn":["1"]}`, "0"},
		{"QueryReferenceValue", "\x0a\x0f__healthcheck__", "", "0"}, // upstream's probe: no field, and no error
		{"RegisterReferenceValue", "\x0a\x02{}", "", "10"},          // ABORTED
		{"SetReferenceValueList", "\x0a\x0e" + `{"rv_list":[]}`, "", "0"},
		{"DeleteReferenceValue", "\x0a\x03svn", "", "0"},
		{"DeleteReferenceValue", "\x0a\x03svn", "", "0"},
		{"QueryReferenceValue", "\x0a\x03svn", "", "0"},
	} {
		if reply, status := r.raw(rvpsAPI+step.method, step.request, admin); reply != step.reply || status != step.status {
			t.Errorf("%s %q: got %q, status %s; want %q, status %s", step.method, step.request, reply, status, step.reply, step.status)
		}
	}
}

func TestAttestationInLiteralBytes(t *testing.T) {
	nonce, other := b64url([]byte("nonce")), b64url([]byte("other"))
	current := func(runtime string) string {
		return field(1, field(1, "sample")+field(3, sampleEvidence("nonce"))+field(4, runtime)) + field(2, "default")
	}
	flat := func(runtime string) string {
		return field(1, "sample") + field(2, sampleEvidence("nonce")) + field(3, runtime) + field(9, "default")
	}
	for version, request := range map[trustee.Version]func(string) string{trustee.Newest: current, trustee.Anolis: current, trustee.V013: flat} {
		s := newSite(t)
		s.Trustee = version
		r := s.start()
		reply, status := r.raw(attestationAPI+"AttestationEvaluate", request(nonce))
		if status != "0" || reply != field(1, reply[3:]) {
			t.Fatalf("%v: got %q, status %s", version, reply, status)
		}
		r.contains("the token", r.claims(reply[3:]), []string{`"ear.appraisal-policy-id":"default"`})
		if _, status := r.raw(attestationAPI+"AttestationEvaluate", request(other)); status != "10" {
			t.Errorf("%v: another nonce got status %s", version, status)
		}
	}
}

func TestGrpcurlFindsItsWayByReflection(t *testing.T) {
	s := newSite(t)
	r := s.start()
	r.grpcurl("list", "", "OK", "reference.ReferenceValueProviderService", "attestation.AttestationService", "grpc.health.v1.Health")
	r.grpcurl("grpc.health.v1.Health/Check", `{"service":"reference.ReferenceValueProviderService"}`, "OK", `"SERVING"`)
	r.grpcurl("grpc.health.v1.Health/Check", `{"service":"other"}`, "NotFound")

	payload := list(listItem("proxy", "1.0", "add", "file", s.file(s.release("1.0", "proxy", "one"))))
	r.asAdmin().grpcurl(rvpsAPI+"SetReferenceValueList", `{"payload":`+quote(payload)+`}`, "OK")
	r.grpcurl(rvpsAPI+"QueryReferenceValue", `{"reference_value_id":"proxy"}`, "OK", quote(digests("one")))
	r.asAdmin().grpcurl(rvpsAPI+"RegisterReferenceValue", registration("sample", []byte(`{"a":["1"]}`)), "Aborted", "no-signature")
}

func TestValuesAreSpelledForTheVersion(t *testing.T) {
	s := newSite(t)
	s.imports(s.sign(testbundle.Manifest(manifest.Manifest{
		Measurements: map[string]manifest.Measurement{"mine": {Algorithm: "sha384", Value: strings.Repeat("fb", 48), Kind: "snp"}},
		Values:       map[string]json.RawMessage{"snp_bootloader": []byte("[10]")},
	})))
	inBase64 := `{"mine":["` + strings.Repeat("+/v7", 16) + `"],`
	for version, want := range map[trustee.Version]string{
		trustee.Newest: `{"mine":["` + strings.Repeat("fb", 48) + `"],"snp_bootloader":[10]}`,
		trustee.Anolis: inBase64 + `"snp_bootloader":["10"]}`,
		trustee.V013:   inBase64 + `"snp_bootloader":["10"]}`,
	} {
		s.Trustee = version
		s.start().serves(want)
	}
}

func FuzzGRPCMessage(f *testing.F) {
	f.Add([]byte(field(1, field(1, "sample")+field(3, "e30")) + field(2, "default")))
	f.Add([]byte(strings.Repeat(field(1, ""), maxFields+1)))
	f.Fuzz(func(t *testing.T, data []byte) {
		var request attestationpb.AttestationRequest
		if (codec{}).Unmarshal(mem.BufferSlice{mem.SliceBuffer(data)}, &request) == nil && len(request.GetVerificationRequests()) > maxFields {
			t.Errorf("%d items were decoded", len(request.GetVerificationRequests()))
		}
	})
}
