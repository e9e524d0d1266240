package server

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"
)

// certificateRecheck is how soon a renewed certificate is in use.
const certificateRecheck = time.Second

// A Certificate is the server's own. It follows its files, so a renewal needs no restart.
type Certificate struct {
	certFile, keyFile string

	mu      sync.Mutex
	pair    *tls.Certificate
	read    time.Time
	failing bool
}

// LoadCertificate reads a certificate chain and its key, in PEM.
func LoadCertificate(certFile, keyFile string) (*Certificate, error) {
	c := &Certificate{certFile: certFile, keyFile: keyFile}
	return c, c.load()
}

func (c *Certificate) load() error {
	c.read = time.Now()
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("the certificate %s with the key %s: %w", c.certFile, c.keyFile, err)
	}
	c.pair = &pair
	return nil
}

// current keeps the last good pair, as a renewal writes one file before the other.
func (c *Certificate) current(log *slog.Logger) *tls.Certificate {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) >= certificateRecheck {
		err := c.load()
		if err != nil && !c.failing {
			log.Warn("keeping the TLS certificate that was read before", "error", err.Error())
		}
		c.failing = err != nil
	}
	return c.pair
}

// tlsConfig returns nil where TLS is off.
func (s *Server) tlsConfig() *tls.Config {
	if s.config.Certificate == nil {
		return nil
	}
	config := &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return s.config.Certificate.current(s.config.Log), nil
		},
	}
	if authorities := slices.Concat(s.config.Admins.Authorities, s.config.Readers.Authorities); len(authorities) > 0 {
		config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
		for _, authority := range authorities {
			config.ClientCAs.AddCert(authority)
		}
	}
	return config
}
