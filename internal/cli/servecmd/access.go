package servecmd

import (
	"crypto/ed25519"
	"errors"
	"slices"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/server"
)

// accessFlags say who may call a server.
type accessFlags struct {
	adminKeys, adminCAs   []string
	readerKeys, readerCAs []string
	closeReads            bool

	cert, key     string
	plaintextGRPC bool
}

func (f *accessFlags) register(flags *pflag.FlagSet) {
	flags.StringArrayVar(&f.adminKeys, "admin-key", nil, "take writes with a JWT signed by the Ed25519 key in this `PEM` file; repeatable")
	flags.StringArrayVar(&f.adminCAs, "client-ca", nil, "take writes with any client certificate from the CA in `FILE`; repeatable")
	flags.BoolVar(&f.closeReads, "close-reads", false, "answer only admins and readers")
	flags.StringArrayVar(&f.readerKeys, "reader-key", nil, "like --admin-key with this `PEM` file, but for reads only; closes reads")
	flags.StringArrayVar(&f.readerCAs, "reader-ca", nil, "like --client-ca with this `FILE`, but for reads only; closes reads")
	flags.StringVar(&f.cert, "tls-cert", "", "serve TLS with the certificate chain in this `PEM` file")
	flags.StringVar(&f.key, "tls-key", "", "the `PEM` file of that certificate's private key")
	flags.BoolVar(&f.plaintextGRPC, "grpc-plaintext", false, "leave gRPC without TLS, for an Attestation Service on the same host")
}

func (f *accessFlags) apply(config *server.Config) (err error) {
	readers := len(f.readerKeys) + len(f.readerCAs)
	switch {
	case (f.cert == "") != (f.key == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case f.cert == "" && len(f.adminCAs)+len(f.readerCAs) > 0:
		return errors.New("client certificates need TLS; give --tls-cert and --tls-key")
	case f.closeReads && readers+len(f.adminKeys)+len(f.adminCAs) == 0:
		return errors.New("--close-reads would let nobody in; give --reader-key, --reader-ca, --admin-key or --client-ca")
	case f.cert != "":
		if config.Certificate, err = server.LoadCertificate(f.cert, f.key); err != nil {
			return err
		}
	}
	config.CloseReads, config.PlaintextGRPC = f.closeReads || readers > 0, f.plaintextGRPC
	if config.Admins, err = readCallers(f.adminKeys, f.adminCAs); err != nil {
		return err
	}
	config.Readers, err = readCallers(f.readerKeys, f.readerCAs)
	return err
}

func readCallers(keyFiles, caFiles []string) (server.Callers, error) {
	keys, keysErr := command.ParseFiles(keyFiles, func(data []byte) (ed25519.PublicKey, error) {
		key, err := pki.ParsePublic(data)
		if edKey, ok := key.(ed25519.PublicKey); ok || err != nil {
			return edKey, err
		}
		return nil, errors.New("is not an Ed25519 key; make one with `openssl genpkey -algorithm ed25519`")
	})
	authorities, casErr := command.ParseFiles(caFiles, pki.ParseCertificates)
	return server.Callers{Keys: keys, Authorities: slices.Concat(authorities...)}, errors.Join(keysErr, casErr)
}
