// Command sigstore-kms-pem is a Sigstore KMS plugin for tests. It serves
// pem://PATH, and like a real KMS gives another ECDSA signature each time.
package main

import (
	"context"
	"crypto"
	"errors"
	"log"
	"os"

	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin/handler"
)

type key struct{ signature.SignerVerifier }

func (key) CreateKey(context.Context, string) (crypto.PublicKey, error) {
	return nil, errors.ErrUnsupported
}

func (key) CryptoSigner(context.Context, func(error)) (crypto.Signer, crypto.SignerOpts, error) {
	return nil, nil, errors.ErrUnsupported
}

func (key) SupportedAlgorithms() []string { return nil }
func (key) DefaultAlgorithm() string      { return "" }

func main() {
	args, err := handler.GetPluginArgs(os.Args)
	if err != nil {
		log.Fatal(err)
	}
	signer, err := signature.LoadSignerVerifierFromPEMFile(args.InitOptions.KeyResourceID, args.InitOptions.HashFunc, cryptoutils.SkipPassword)
	if err != nil {
		log.Fatal(errors.Join(err, handler.WriteErrorResponse(os.Stdout, err)))
	}
	if _, err := handler.Dispatch(os.Stdout, os.Stdin, args, key{signer}); err != nil {
		log.Fatal(err)
	}
}
