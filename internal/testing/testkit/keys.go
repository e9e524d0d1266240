package testkit

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
)

// NewP256 generates a key.
func NewP256() *ecdsa.PrivateKey { return Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

// PublicDER returns the public part of key in PKIX.
func PublicDER(key crypto.Signer) []byte { return Must(x509.MarshalPKIXPublicKey(key.Public())) }

// PublicPEM is [PublicDER] in PEM.
func PublicPEM(key crypto.Signer) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: PublicDER(key)})
}

// PrivatePEM returns key in PKCS#8.
func PrivatePEM(key crypto.Signer) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key))})
}
