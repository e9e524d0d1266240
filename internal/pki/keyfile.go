// Package pki reads and writes keys, certificates and revocation lists, and checks DSSE signatures.
package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/secure-systems-lab/go-securesystemslib/encrypted"
	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
)

// A Password supplies the password of an encrypted key. It is called only for one.
type Password func() ([]byte, error)

// InKMS reports whether a reference to a key is one that [LoadKey] cannot read.
func InKMS(reference string) bool {
	scheme, _, isURL := strings.Cut(reference, "://")
	return isURL && scheme != "env" && scheme != "file" && !strings.HasPrefix(scheme, "pkcs11:") && !strings.Contains(reference, "-----BEGIN")
}

// LoadKey reads the private key that a flag names: a PEM file, or env://NAME.
func LoadKey(reference string, password Password) (crypto.Signer, error) {
	name, inEnv := strings.CutPrefix(reference, "env://")
	switch {
	case strings.Contains(reference, "-----BEGIN"):
		return nil, errors.New("the signing key is given as text, where others can see it; put it in a file, or in a variable and use env://NAME")
	case strings.HasPrefix(reference, "pkcs11:"): // not quoted, since it may hold a PIN
		return nil, errors.New("a pkcs11: key is not supported; give a PEM file, env://NAME, or a key in a KMS such as Vault")
	case InKMS(reference):
		return nil, fmt.Errorf("%s: this is not signed in a KMS; give a PEM file or env://NAME", reference)
	case !inEnv:
		return ReadPrivate(strings.TrimPrefix(reference, "file://"), password)
	case os.Getenv(name) == "":
		return nil, fmt.Errorf("%s: the environment variable is not set, or is empty", reference)
	}
	key, err := parsePrivate([]byte(os.Getenv(name)), password)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", reference, err)
	}
	return key, nil
}

// ReadPrivate reads a private key from a file. password may be nil.
func ReadPrivate(path string, password Password) (crypto.Signer, error) {
	return input.ParseFile(path, func(data []byte) (crypto.Signer, error) { return parsePrivate(data, password) })
}

// parsePrivate reads PKCS#8, SEC1, PKCS#1 and cosign's encrypted keys.
func parsePrivate(data []byte, password Password) (crypto.Signer, error) {
	block, err := onlyBlock(data)
	if err != nil {
		return nil, err
	}
	switch label := block.Type; {
	case label == "ENCRYPTED PRIVATE KEY", block.Headers["Proc-Type"] != "":
		return nil, errors.New("is encrypted in OpenSSL's format; convert it with `cosign import-key-pair`, or decrypt it with `openssl pkey`")
	case label == "ENCRYPTED COSIGN PRIVATE KEY", label == "ENCRYPTED SIGSTORE PRIVATE KEY":
		der, err := decrypt(block.Bytes, password)
		if err != nil {
			return nil, err
		}
		return asSigner(x509.ParsePKCS8PrivateKey(der))
	case label == "PRIVATE KEY":
		return asSigner(x509.ParsePKCS8PrivateKey(block.Bytes))
	case label == "EC PRIVATE KEY":
		return asSigner(x509.ParseECPrivateKey(block.Bytes))
	case label == "RSA PRIVATE KEY":
		return asSigner(x509.ParsePKCS1PrivateKey(block.Bytes))
	}
	return nil, fmt.Errorf("holds a PEM block %q, where a private key is needed", block.Type)
}

func asSigner(key any, err error) (crypto.Signer, error) {
	const hint = "use ECDSA on P-256, P-384 or P-521, RSA or Ed25519"
	if err != nil {
		return nil, fmt.Errorf("holds a key that is damaged or of another type (%w); %s", err, hint)
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, errors.New("holds a key that cannot sign; " + hint)
	}
	return signer, nil
}

func decrypt(sealed []byte, password Password) (der []byte, err error) {
	if password == nil {
		return nil, errors.New("is encrypted, and this command needs a key that is not")
	}
	secret, err := password()
	if err != nil {
		return nil, err
	}
	if der, err = encrypted.Decrypt(sealed, secret); err != nil {
		return nil, fmt.Errorf("cannot be decrypted; is the password right? (%w)", err)
	}
	return der, nil
}

// ParsePublic reads one public key, in PKIX or PKCS#1.
func ParsePublic(data []byte) (crypto.PublicKey, error) {
	block, err := onlyBlock(data)
	switch {
	case err != nil:
		return nil, err
	case block.Type == "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case block.Type == "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case strings.HasSuffix(block.Type, "PRIVATE KEY"):
		return nil, errors.New("holds a private key, where the public one is needed; `openssl pkey -pubout` prints it")
	}
	return nil, fmt.Errorf("holds a PEM block %q, where a public key is needed", block.Type)
}

func onlyBlock(data []byte) (*pem.Block, error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, fmt.Errorf("is not a key in PEM: %w", err)
	}
	var rest []byte
	for line := range strings.Lines(string(text)) { // pasted keys come indented
		rest = append(append(rest, strings.TrimSpace(line)...), '\n')
	}
	var blocks []*pem.Block
	for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "EC PARAMETERS" { // `openssl ecparam -genkey` puts these first
			blocks = append(blocks, block)
		}
	}
	switch len(blocks) {
	case 0:
		return nil, errors.New("is not a key in PEM: it has no whole block from -----BEGIN to -----END")
	case 1:
		return blocks[0], nil
	}
	return nil, fmt.Errorf("holds %d PEM blocks; keep one key to a file", len(blocks))
}

// PublicPEM returns key as a PKIX block.
func PublicPEM(key crypto.PublicKey) ([]byte, error) { return cryptoutils.MarshalPublicKeyToPEM(key) }

// PrivatePEM returns key in PKCS#8. With a password it is encrypted, as cosign does it.
func PrivatePEM(key crypto.Signer, password []byte) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	label := "PRIVATE KEY"
	if err == nil && len(password) > 0 {
		label = "ENCRYPTED SIGSTORE PRIVATE KEY"
		der, err = encrypted.Encrypt(der, password)
	}
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}), nil
}

// Fingerprint returns "sha256:" and the digest of key in PKIX DER, which is the
// same however the key was encoded.
func Fingerprint(key crypto.PublicKey) (string, error) {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(der)
	return "sha256:" + hex.EncodeToString(sum[:]), nil
}

// NewP256 generates an ECDSA key, for [EnsureKey].
func NewP256() (crypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }

// NewEd25519 generates an Ed25519 key, for [EnsureKey].
func NewEd25519() (crypto.Signer, error) {
	_, key, err := ed25519.GenerateKey(rand.Reader)
	return key, err
}

// EnsureKey returns the private key at path, and first generates it, with mode
// 0600, if there is none. Processes that race all get the same key.
func EnsureKey(path string, generate func() (crypto.Signer, error)) (key crypto.Signer, created bool, err error) {
	if key, err = ReadPrivate(path, nil); !errors.Is(err, fs.ErrNotExist) {
		return key, false, err
	}
	if key, err = generate(); err != nil {
		return nil, false, err
	}
	text, err := PrivatePEM(key, nil)
	if err != nil {
		return nil, false, err
	}
	err = atomicfile.Create(path, text, 0o600)
	if errors.Is(err, fs.ErrExist) {
		key, err = ReadPrivate(path, nil)
		return key, false, err
	}
	return key, err == nil, err
}
