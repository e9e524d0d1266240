// Command sigstore serves Fulcio or Sigstore's timestamp authority for tests.
//
// It runs their own API servers, and replaces only their main functions, which
// open a metrics port on every interface. timestamp-server's is always 2112, so
// no two of them could run at once.
//
//	sigstore fulcio ADDRESS CHAIN KEY CONFIG ISSUER-URL CT-LOG-URL
//	sigstore timestamp ADDRESS CHAIN KEY
package main

import (
	"context"
	"errors"
	"log"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	ctclient "github.com/google/certificate-transparency-go/client"
	"github.com/google/certificate-transparency-go/jsonclient"
	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/sigstore/fulcio/pkg/ca/fileca"
	"github.com/sigstore/fulcio/pkg/config"
	"github.com/sigstore/fulcio/pkg/generated/protobuf"
	fulcio "github.com/sigstore/fulcio/pkg/server"
	common "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	"github.com/sigstore/sigstore/pkg/signature"
	timestamp "github.com/sigstore/timestamp-authority/v2/pkg/server"
	"github.com/spf13/viper"
	"google.golang.org/grpc/metadata"
)

func main() {
	var handler http.Handler
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 7 && args[0] == "fulcio":
		handler, err = certificateAuthority(args[2], args[3], args[4], args[5], args[6])
	case len(args) == 4 && args[0] == "timestamp":
		handler = timestampAuthority(args[2], args[3])
	default:
		err = errors.New("wrong arguments; see the comment in main.go")
	}
	if err != nil {
		log.Fatal(err)
	}
	server := http.Server{Addr: os.Args[2], Handler: handler, ReadHeaderTimeout: time.Minute}
	log.Fatal(server.ListenAndServe())
}

func certificateAuthority(chain, key, configFile, issuerURL, ctLogURL string) (http.Handler, error) {
	direct := http.DefaultTransport
	issuer, err := url.Parse(issuerURL)
	if err != nil {
		return nil, err
	}
	http.DefaultTransport = toIssuer{issuer, direct}

	cfg, configErr := config.Load(configFile)
	ca, caErr := fileca.NewFileCA(chain, key, "", false)
	ctLog, ctErr := ctclient.New(ctLogURL, &http.Client{Transport: direct}, jsonclient.Options{})
	algorithms, algorithmsErr := signature.NewAlgorithmRegistryConfig([]common.PublicKeyDetails{common.PublicKeyDetails_PKIX_ECDSA_P256_SHA_256})
	if err := errors.Join(configErr, caErr, ctErr, algorithmsErr); err != nil {
		return nil, err
	}
	mux := runtime.NewServeMux(runtime.WithMetadata(func(_ context.Context, r *http.Request) metadata.MD {
		return metadata.Pairs(fulcio.MetadataOIDCTokenKey, strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
	}))
	err = protobuf.RegisterCAHandlerServer(context.Background(), mux, fulcio.NewGRPCCAServer(ctLog, ca, algorithms, fulcio.NewIssuerPool(cfg)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mux.ServeHTTP(w, r.WithContext(config.With(r.Context(), cfg)))
	}), err
}

// toIssuer sends what Fulcio asks of any OIDC issuer to the test's, with the issuer's name as the Host.
type toIssuer struct {
	issuer *url.URL
	direct http.RoundTripper
}

func (t toIssuer) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Host, r.URL.Scheme, r.URL.Host = r.URL.Host, t.issuer.Scheme, t.issuer.Host
	return t.direct.RoundTrip(r)
}

func timestampAuthority(chain, key string) http.Handler {
	const policy = "1.3.6.1.4.1.57264.2"
	for name, value := range map[string]string{
		"timestamp-signer": "file", "timestamp-signer-hash": "sha256", "file-signer-key-path": key, "certificate-chain-path": chain,
		"default-policy-oid": policy, "accepted-policy-oids": policy, "max-request-body-size": "1048576",
	} {
		viper.Set(name, value)
	}
	return timestamp.NewRestAPIServer("", 0, nil, false, time.Minute, time.Minute).GetHandler()
}
