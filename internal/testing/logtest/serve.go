package logtest

import (
	"encoding/hex"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
)

// A Server serves a log on loopback, and can tamper with its replies.
type Server struct {
	URL string

	mu       sync.Mutex
	requests []string
	tamper   Tamper
}

// A Tamper gives the status and body to send in place of the true ones.
type Tamper func(request string, status int, body []byte) (int, []byte)

// Serve serves l's tiles.
func Serve(l *Log) *Server { return serve(l.t, http.FileServer(http.Dir(l.Dir))) }

func serve(t testing.TB, honest http.Handler) *Server {
	s := &Server{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply := httptest.NewRecorder()
		honest.ServeHTTP(reply, r)
		status, body := reply.Code, reply.Body.Bytes()
		s.mu.Lock()
		if s.requests = append(s.requests, r.RequestURI); s.tamper != nil {
			status, body = s.tamper(r.RequestURI, status, body)
		}
		s.mu.Unlock()
		w.WriteHeader(status)
		_, _ = w.Write(body)
	}))
	t.Cleanup(server.Close)
	s.URL = server.URL
	return s
}

// SetTamper changes the replies from now on. Nil makes the server honest again.
func (s *Server) SetTamper(tamper Tamper) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tamper = tamper
}

// Requests returns and forgets the requests so far, and of them keeps those with a prefix.
func (s *Server) Requests(prefix string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	requests := slices.DeleteFunc(s.requests, func(request string) bool { return !strings.HasPrefix(request, prefix) })
	s.requests = nil
	return requests
}

// ServeV1 serves the reading calls of Rekor v1, without its search index. The last shard is the active one.
func ServeV1(shards ...*Log) *Server {
	mux := http.NewServeMux()
	mux.HandleFunc("/api/v1/log", func(w http.ResponseWriter, _ *http.Request) {
		type info struct {
			Checkpoint string `json:"signedTreeHead"`
			Inactive   []info `json:"inactiveShards"`
		}
		var all []info
		for _, shard := range shards {
			all = append(all, info{Checkpoint: shard.Checkpoint(shard.size)})
		}
		_ = json.NewEncoder(w).Encode(info{all[len(all)-1].Checkpoint, all[:len(all)-1]})
	})
	mux.HandleFunc("/api/v1/log/proof", func(w http.ResponseWriter, r *http.Request) {
		i := slices.IndexFunc(shards, func(l *Log) bool { return strings.HasSuffix(l.Origin, " - "+r.FormValue("treeID")) })
		if i < 0 || number(r, "lastSize") > shards[i].size {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		proof, _ := tlog.ProveTree(number(r, "lastSize"), number(r, "firstSize"), shards[i])
		hashes := []string{}
		for _, hash := range proof {
			hashes = append(hashes, hex.EncodeToString(hash[:]))
		}
		_ = json.NewEncoder(w).Encode(map[string][]string{"hashes": hashes})
	})
	entry := func(index int64) json.RawMessage {
		for _, shard := range shards {
			if index < shard.size {
				reply, _ := rekorapi.MarshalV1(shard.Entry(index))
				return reply
			}
			index -= shard.size
		}
		return nil
	}
	mux.HandleFunc("/api/v1/log/entries", func(w http.ResponseWriter, r *http.Request) {
		reply := entry(number(r, "logIndex"))
		if reply == nil {
			w.WriteHeader(http.StatusNotFound)
		}
		_, _ = w.Write(reply)
	})
	mux.HandleFunc("POST /api/v1/log/entries/retrieve", func(w http.ResponseWriter, r *http.Request) {
		var query struct{ LogIndexes []int64 }
		if json.NewDecoder(r.Body).Decode(&query) != nil || len(query.LogIndexes) > 10 {
			w.WriteHeader(http.StatusUnprocessableEntity)
			return
		}
		replies := []json.RawMessage{}
		for _, index := range query.LogIndexes {
			if reply := entry(index); reply != nil {
				replies = append(replies, reply)
			}
		}
		_ = json.NewEncoder(w).Encode(replies)
	})
	return serve(shards[0].t, mux)
}

func number(r *http.Request, name string) int64 {
	n, _ := strconv.ParseInt(r.FormValue(name), 10, 64)
	return n
}
