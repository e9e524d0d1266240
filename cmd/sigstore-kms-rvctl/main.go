// Command sigstore-kms-rvctl is a Sigstore KMS plugin that holds Sigstore's own
// providers for AWS, Google Cloud, Azure and Vault. It is a module of its own, so
// that their libraries stay out of rvctl.
//
// The plugin protocol names a program after the scheme of a key, so this one is
// asked for rvctl://awskms://…, which rvctl writes by itself. Under a name such as
// sigstore-kms-awskms, it serves that scheme to any Sigstore client.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sigstore/sigstore/pkg/signature/kms"
	_ "github.com/sigstore/sigstore/pkg/signature/kms/aws"
	_ "github.com/sigstore/sigstore/pkg/signature/kms/azure"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin/common"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin/encoding"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin/handler"
	_ "github.com/sigstore/sigstore/pkg/signature/kms/gcp"
	_ "github.com/sigstore/sigstore/pkg/signature/kms/hashivault"
)

func main() {
	if len(os.Args) != 3 || os.Args[1] != common.ProtocolVersion {
		fmt.Fprintf(os.Stderr, "This is a Sigstore KMS plugin, of protocol %s. Put it in $PATH, and give rvctl a --sign-key that starts with one of: %s\n",
			common.ProtocolVersion, strings.Join(schemes(), " "))
		os.Exit(2)
	}
	if err := serve(os.Args); err != nil {
		os.Exit(1) // the error is in the reply
	}
}

func schemes() []string { return slices.Sorted(slices.Values(kms.SupportedProviders())) }

// serve answers one call on standard output.
func serve(argv []string) error {
	fail := func(err error) error { return errors.Join(err, handler.WriteErrorResponse(os.Stdout, err)) }
	args, err := handler.GetPluginArgs(argv)
	if err != nil {
		return fail(err)
	}
	if args.InitOptions == nil || args.InitOptions.RPCOptions == nil || args.MethodArgs == nil {
		return fail(errors.New("the call names no key or no method"))
	}
	call := args.InitOptions
	reference, err := fullReference(argv[0], call.KeyResourceID)
	if err != nil {
		return fail(err)
	}
	ctx := context.Background()
	if call.CtxDeadline != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, *call.CtxDeadline)
		defer cancel()
	}
	key, err := kms.Get(ctx, reference, call.HashFunc, encoding.UnpackRPCOptions(call.RPCOptions)...)
	if err != nil {
		return fail(err)
	}
	_, err = handler.Dispatch(os.Stdout, os.Stdin, args, key)
	return err
}

// fullReference puts back the scheme that the client took off to find the program.
func fullReference(program, reference string) (string, error) {
	if scheme := strings.TrimPrefix(filepath.Base(program), cliplugin.PluginBinaryPrefix) + "://"; slices.Contains(schemes(), scheme) {
		return scheme + reference, nil
	}
	// For any other scheme kms.Get would start a plugin, which may be this one again.
	if !slices.ContainsFunc(schemes(), func(scheme string) bool { return strings.HasPrefix(reference, scheme) }) {
		return "", fmt.Errorf("%q starts with none of: %s", reference, strings.Join(schemes(), " "))
	}
	return reference, nil
}
