package rvpstest

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"
)

// maxBody is the default limit of a KBS.
const maxBody = 2 << 20

// Serve starts a server on loopback that also speaks HTTP/2 without TLS, as gRPC does.
func Serve(t testing.TB, handler http.Handler) string {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	return server.URL
}

// GRPC returns the gRPC service, written from the bytes of its messages: each is
// empty, or the string field 1.
func (p *Provider) GRPC() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		frame, _ := io.ReadAll(r.Body)
		var argument, result string
		if len(frame) > 6 && frame[5] == 0x0a {
			_, n := binary.Uvarint(frame[6:])
			argument = string(frame[6+n:])
		}
		var err error
		status := "10" // ABORTED
		switch method := strings.TrimPrefix(r.URL.Path, "/reference.ReferenceValueProviderService/"); {
		case method == "QueryReferenceValue":
			result, err = p.query(argument)
		case method == "RegisterReferenceValue":
			err = p.register([]byte(argument))
		case method == "DeleteReferenceValue" && p.isAnolis():
			err = p.remove(argument)
		default:
			status, err = "12", errors.New("unimplemented")
		}
		w.Header().Set("Content-Type", "application/grpc")
		if err != nil {
			w.Header().Set("Grpc-Status", status)
			w.Header().Set("Grpc-Message", url.PathEscape(err.Error()))
			return
		}
		var message []byte
		if result != "" {
			message = append(binary.AppendUvarint([]byte{0x0a}, uint64(len(result))), result...)
		}
		w.Header().Set("Trailer", "Grpc-Status")
		_, _ = w.Write(append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...))
		w.Header().Set("Grpc-Status", "0")
	})
}

// HTTP returns the KBS, and for Anolis also the gateway. Every request needs a token from admin.
func (p *Provider) HTTP(admin ed25519.PublicKey) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fail := func(status int, variant, detail string) {
			w.WriteHeader(status)
			_ = json.NewEncoder(w).Encode(map[string]string{"type": "https://github.com/confidential-containers/kbs/errors/" + variant, "detail": detail})
		}
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
		call := p.route(r.Method, r.URL.Path, body)
		switch {
		case err != nil:
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			return
		case call == nil:
			fail(http.StatusNotFound, "PluginNotFound", "Plugin not found")
			return
		case !isAdmin(admin, r.Header.Get("Authorization")):
			fail(http.StatusUnauthorized, "AdminAuth", "Admin auth error")
			return
		}
		result, err := call()
		switch {
		case err != nil && p.isAnolis():
			fail(http.StatusBadRequest, "AttestationError", err.Error())
		case err != nil:
			fail(http.StatusUnauthorized, "RvpsError", "RVPS configuration failed: "+err.Error())
		case result == "" && r.Method == http.MethodGet:
			fail(http.StatusUnauthorized, "RvpsError", "RVPS configuration failed: Failed to get reference_values: No reference value found for the given id")
		default:
			_, _ = io.WriteString(w, result)
		}
	})
}

func (p *Provider) route(method, path string, body []byte) func() (string, error) {
	request := method + " " + strings.Replace(path, "/api/rvps/", "/kbs/v0/rvps/", 1)
	id, isQuery := strings.CutPrefix(request, "GET /kbs/v0/reference-value")
	name, isDelete := strings.CutPrefix(request, "DELETE /kbs/v0/rvps/delete/")
	switch upstream := !p.isAnolis(); {
	case p.Family == UpTo013:
	case upstream && isQuery:
		return func() (string, error) { return p.query(strings.TrimPrefix(id, "/")) }
	case upstream && request == "POST /kbs/v0/reference-value":
		return func() (string, error) { return "", p.register(body) }
	case upstream:
	case request == "GET /kbs/v0/rvps/query":
		return func() (string, error) { return p.query("") }
	case request == "POST /kbs/v0/rvps/register":
		var wrapper map[string]string
		_ = json.Unmarshal(body, &wrapper)
		return func() (string, error) { return "", p.register([]byte(wrapper["message"])) }
	case isDelete:
		return func() (string, error) { return "", p.remove(name) }
	}
	return nil
}

func isAdmin(admin ed25519.PublicKey, authorization string) bool {
	token, isBearer := strings.CutPrefix(authorization, "Bearer ")
	var parts [][]byte
	for part := range strings.SplitSeq(token, ".") {
		decoded, _ := base64.RawURLEncoding.DecodeString(part)
		parts = append(parts, decoded)
	}
	var header struct{ Alg string }
	var claims struct{ Exp int64 }
	return isBearer && len(parts) == 3 && ed25519.Verify(admin, []byte(token[:strings.LastIndex(token, ".")]), parts[2]) &&
		json.Unmarshal(parts[0], &header) == nil && header.Alg == "EdDSA" &&
		json.Unmarshal(parts[1], &claims) == nil && claims.Exp > time.Now().Unix()
}
