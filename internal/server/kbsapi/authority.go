package kbsapi

import (
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
)

const defaultCertLifetime, maxCertLifetime = time.Hour, 24 * time.Hour

// An authorityFile is what --issue-certs names:
//
//	version: 1
//	root: {certificate: ca.pem, key: ca.key}
//	lifetime: 1h
//	releases:
//	  - {publisher: vendor, id: inference, names: [inference.example]}
type authorityFile struct {
	Version int `yaml:"version"`
	Root    struct {
		Certificate string `yaml:"certificate"`
		Key         string `yaml:"key"`
	} `yaml:"root"`
	Lifetime string  `yaml:"lifetime"`
	Releases []grant `yaml:"releases"`
}

// A grant is the names that the guests of one release get.
type grant struct {
	Publisher string   `yaml:"publisher"`
	ID        string   `yaml:"id"`
	Names     []string `yaml:"names"`
}

// An Authority is the operator's root, and what it certifies.
type Authority struct {
	root     *x509.Certificate
	rootKey  crypto.Signer
	lifetime time.Duration
	grants   []grant
}

// ReadAuthority reads the file, and the root that it names.
func ReadAuthority(path string) (*Authority, error) {
	return input.ParseText(path, func(text []byte) (*Authority, error) {
		var file authorityFile
		if err := input.YAML(text, &file); err != nil {
			return nil, err
		}
		if err := file.check(); err != nil {
			return nil, err
		}
		a := &Authority{lifetime: defaultCertLifetime, grants: file.Releases}
		if file.Lifetime != "" {
			var err error
			if a.lifetime, err = input.Duration(file.Lifetime); err != nil || a.lifetime < time.Minute || a.lifetime > maxCertLifetime {
				return nil, fmt.Errorf("lifetime: %q is not a length of time from 1m to 24h", file.Lifetime)
			}
		}
		dir := filepath.Dir(path)
		return a, a.readRoot(input.Within(dir, file.Root.Certificate), input.Within(dir, file.Root.Key))
	})
}

func (f *authorityFile) check() error {
	switch {
	case f.Version > 1:
		return fmt.Errorf("has version %d, and this rvctl reads version 1; upgrade rvctl", f.Version)
	case f.Version != 1:
		return errors.New("needs the line `version: 1`")
	case f.Root.Certificate == "" || f.Root.Key == "":
		return errors.New("needs root.certificate and root.key, the files of your certificate authority")
	case len(f.Releases) == 0:
		return errors.New("lists no releases, so no guest would get a certificate; add one with publisher, id and names")
	}
	for i, g := range f.Releases {
		if g.Publisher == "" || g.ID == "" || len(g.Names) == 0 {
			return fmt.Errorf("release %d needs publisher, id and names; the publisher is its name in the trust policy", i+1)
		}
		for _, name := range g.Names {
			if err := addName(&x509.Certificate{}, name); err != nil {
				return fmt.Errorf("release %d: %w", i+1, err)
			}
		}
	}
	return nil
}

func (a *Authority) readRoot(certPath, keyPath string) error {
	certs, err := input.ParseFile(certPath, pki.ParseCertificates)
	if err != nil {
		return err
	}
	if a.rootKey, err = pki.ReadPrivate(keyPath, nil); err != nil {
		return err
	}
	switch a.root = certs[0]; {
	case len(certs) > 1:
		return fmt.Errorf("%s holds %d certificates; give only the one that is to sign", certPath, len(certs))
	case !pki.SameKey(a.root.PublicKey, a.rootKey.Public()):
		return fmt.Errorf("%s is not the key of %s", keyPath, certPath)
	case !a.root.IsCA || a.root.MaxPathLenZero || a.root.KeyUsage != 0 && a.root.KeyUsage&x509.KeyUsageCertSign == 0:
		return fmt.Errorf("%s may not sign an intermediate; it needs CA:TRUE, keyCertSign, and no pathlen of 0", certPath)
	}
	return input.FileError(certPath, a.checkRootAt(time.Now()))
}

func (a *Authority) checkRootAt(now time.Time) error {
	if now.Before(a.root.NotBefore) || now.After(a.root.NotAfter) {
		return fmt.Errorf("the root is valid only from %s to %s; renew it", printable.Time(a.root.NotBefore), printable.Time(a.root.NotAfter))
	}
	return nil
}

// The last label has a letter, so that a mistyped address is not taken for a host.
var (
	dnsName = regexp.MustCompile(`^(\*\.)?([a-zA-Z0-9][a-zA-Z0-9-]{0,62}\.)*[a-zA-Z][a-zA-Z0-9-]{0,62}$`)
	uriName = regexp.MustCompile(`^[a-z][a-z0-9+.-]*://[!-~]+$`)
)

// addName sorts a name into the addresses, URIs or DNS names of a certificate.
func addName(cert *x509.Certificate, name string) error {
	if ip := net.ParseIP(name); ip != nil {
		cert.IPAddresses = append(cert.IPAddresses, ip)
	} else if uri, err := url.Parse(name); err == nil && uriName.MatchString(name) && uri.Host != "" {
		cert.URIs = append(cert.URIs, uri)
	} else if dnsName.MatchString(name) {
		cert.DNSNames = append(cert.DNSNames, strings.ToLower(name))
	} else {
		return fmt.Errorf("%q is no DNS name, IP address or URI, such as app.example, 10.0.0.1 or spiffe://example/app", name)
	}
	return nil
}
