package server

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/rvpsapi"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
)

func TestSizesAreBounded(t *testing.T) {
	r := newSite(t).start().asAdmin()
	r.curl(attest, strings.Repeat(" ", api.MaxMessage+1), 413, "limit of 4 MiB")
	r.with("Transfer-Encoding: chunked").curl(attest, strings.Repeat(" ", api.MaxMessage+1), 413, "limit of 4 MiB")
	r.curl(setList, strings.Repeat(" ", 32<<20+1), 413, "limit of 32 MiB")
	r.with("X-Long: "+strings.Repeat("a", 2*maxHeaderSize)).curl("GET /healthz", "", 431)
	r.curl(attest, `{"verification_requests":[`+strings.Repeat("{},", 1000)+`{}]}`, 400, "limit of 32 items")
	r.curl(attest, request("sample", "e30", `,"runtime_data":{"structured":"`+strings.Repeat("a", 256<<10)+`"}`), 413, "256 KiB")
	if reply := r.curl(attest, request(strings.Repeat("a", 1<<20), "e30", ""), 400); len(reply) > 8<<10 {
		t.Errorf("an error repeats %d bytes of its request", len(reply))
	}
	if _, status := r.raw(rvpsAPI+"QueryReferenceValue", field(1, strings.Repeat("a", api.MaxMessage))); status != "8" {
		t.Errorf("a large message got status %s, want RESOURCE_EXHAUSTED", status)
	}
	r.grpcurl(attestationAPI+"AttestationEvaluate", `{"verification_requests":[`+strings.Repeat("{},", 1000)+`{}]}`, "Internal", "limit of 128 fields")
}

// begin sends a request for an appraisal, but not yet its body.
func (r *replica) begin(body string) (finish func() int) {
	conn := must(net.Dial("tcp", strings.TrimPrefix(r.rest, "http://")))
	r.Cleanup(func() { _ = conn.Close() })
	must(fmt.Fprintf(conn, "POST /attestation HTTP/1.1\r\nHost: test\r\nContent-Length: %d\r\n\r\n", len(body)))
	return func() int {
		must(io.WriteString(conn, body))
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		check(r.TB, err)
		check(r.TB, response.Body.Close())
		return response.StatusCode
	}
}

func TestFullLaneTurnsCallsAwayAndSparesTheOthers(t *testing.T) {
	r := newSite(t).start()
	lane, body := r.server.lanes[api.Appraise], request("sample", sampleEvidence(""), "")
	var running []func() int
	for range cap(lane.running) {
		running = append(running, r.begin(body))
	}
	eventually(t, "the lane is full", func() bool { return len(lane.running) == cap(lane.running) })
	for range lane.maxWaiting {
		r.begin(body)
	}
	eventually(t, "its queue is full", func() bool { return lane.waiting.Load() == lane.maxWaiting })

	r.curl(attest, body, 503, `"reason":"overloaded"`)
	r.grpcurl(attestationAPI+"AttestationEvaluate", "{}", "Unavailable", "overloaded")
	r.serves(`{}`)
	r.curl("GET /healthz", "", 200)
	r.asAdmin().curl("DELETE /api/rvps/delete/a", "", 200)

	for _, finish := range running {
		if status := finish(); status != http.StatusOK {
			t.Errorf("a call that had its place got %d", status)
		}
	}
}

func TestStalledHealthCallsSpareTheRESTProbe(t *testing.T) {
	r := newSite(t).start()
	conn := must(grpc.NewClient(r.grpc, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	defer func() { check(t, conn.Close()) }()
	const method = "/grpc.health.v1.Health/Check"
	lane := r.server.lanes[api.Check]
	for range cap(lane.running) { // each call's message never comes
		must(conn.NewStream(t.Context(), &grpc.StreamDesc{ClientStreams: true}, method))
	}
	eventually(t, "the lane is full", func() bool { return len(lane.running) == cap(lane.running) })
	r.curlArgs = []string{"--max-time", "10"}
	r.curl("GET /healthz", "", 200)
	r.curl("GET /jwks", "", 200)
}

func TestAListFetchesOnlySoMuch(t *testing.T) {
	s := newSite(t)
	release := s.release("1.0", "proxy", "one")
	name := s.file(release)
	s.adjust = func(server *Server) {
		for _, a := range server.apis {
			if service, ok := a.(*rvpsapi.Service); ok {
				service.MaxFetched = int64(2 * len(testbundle.File(release)))
			}
		}
	}
	r := s.start().asAdmin()
	item := func(prefix string) string { return listItem("proxy", "1.0", "add", "file", prefix+name) }
	r.curl(setList, list(item(""), item("./"), item("././")), 413, "split the list")
	r.serves(`{}`)
	r.curl(setList, list(item(""), item("./"), item("")), 200)
}

func TestUnreadRepliesDoNotPileUp(t *testing.T) {
	s := newSite(t)
	s.imports(s.sign(testbundle.Manifest(manifest.Manifest{
		Measurements: map[string]manifest.Measurement{"proxy": {Algorithm: "sha256", Value: testbundle.Digest("one")}},
		Values:       largeValues(4 << 20),
	})))
	r := s.start()
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	whole, _ := r.raw(rvpsAPI+"QueryReferenceValue", "")
	before := heap()

	const calls = maxStreams // which would leave 256 MiB unsent
	client, responses := h2c(t), make(chan io.ReadCloser, calls)
	for range calls {
		go func() {
			if response, err := client.Do(r.rawRequest(rvpsAPI+"QueryReferenceValue", frame(""))); err == nil { //nolint:bodyclose // below
				responses <- response.Body
			}
		}()
	}
	fit := maxUnsent / len(whole)
	eventually(t, "the replies that fit are sent, and the rest wait", func() bool {
		return len(responses) >= fit && len(responses)+len(r.server.lanes[api.Query].running) == calls
	})
	if grown := heap() - before; len(responses) != fit || grown > maxUnsent*3/2 {
		t.Errorf("%d replies are unsent and take %d MiB, want %d", len(responses), grown>>20, fit)
	}
	r.grpcurl(rvpsAPI+"QueryReferenceValue", `{"reference_value_id":"proxy"}`, "OK", testbundle.Digest("one"))

	for i := range calls { // room is given back, whether a reply is read or dropped
		body := <-responses
		if i%2 == 0 {
			if size := must(io.Copy(io.Discard, body)); size != int64(5+len(whole)) {
				t.Errorf("a reply has %d bytes", size)
			}
		}
		check(t, body.Close())
	}
}

func largeValues(size int) map[string]json.RawMessage {
	values := map[string]json.RawMessage{}
	for i := range size >> 12 {
		values[fmt.Sprint("v", i)] = []byte(`"` + strings.Repeat("a", 1<<12) + `"`)
	}
	return values
}

func TestCallWhoseMessageNeverComesIsEnded(t *testing.T) {
	s := newSite(t)
	s.adjust = func(server *Server) { server.lanes[api.Query].timeout = 100 * time.Millisecond }
	r := s.start()
	silent, writer := io.Pipe()
	defer func() { check(t, writer.Close()) }()
	response, err := h2c(t).Do(r.rawRequest(rvpsAPI+"QueryReferenceValue", silent))
	check(t, err)
	defer response.Body.Close()
	if status := response.Header.Get("Grpc-Status"); status != "4" {
		t.Errorf("got status %q, want DEADLINE_EXCEEDED", status)
	}
}

func TestShutdownLetsCallsFinish(t *testing.T) {
	r := newSite(t).start()
	finish := r.begin(request("sample", sampleEvidence(""), ""))
	watch, err := h2c(t).Do(r.rawRequest("grpc.health.v1.Health/Watch", frame("")))
	check(t, err)
	defer watch.Body.Close()
	eventually(t, "the call runs", func() bool { return len(r.server.lanes[api.Appraise].running) == 1 })

	go r.stop()
	r.becomes("GET /healthz", 0)
	if status := finish(); status != http.StatusOK {
		t.Errorf("the call in progress got %d", status)
	}
	const serving, notServing = "\x00\x00\x00\x00\x02\x08\x01", "\x00\x00\x00\x00\x02\x08\x02"
	if got := string(must(io.ReadAll(watch.Body))); !strings.HasPrefix(got, serving+notServing) {
		t.Errorf("the health watch got %q", got)
	}
	if r.stop(); strings.Contains(r.logged.String(), "cutting off") {
		t.Error("the shutdown ran out of time")
	}
}
