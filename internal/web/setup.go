package web

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
)

const unknownCAHint = "if the server or your proxy has its own CA, name that CA's PEM file in SSL_CERT_FILE"

// CheckSetup makes t fail in the same way for every command when this machine's
// settings are at fault: with a certificate that it does not trust, or a proxy that
// wants a login. Another try cannot help, so these errors are [fault.Lasting].
func CheckSetup(t *http.Transport) http.RoundTripper {
	t.OnProxyConnectResponse = func(_ context.Context, _ *url.URL, _ *http.Request, response *http.Response) error {
		return proxyRefusal(response, "HTTPS_PROXY")
	}
	return setupChecker{t}
}

type setupChecker struct{ *http.Transport }

func (c setupChecker) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.Transport.RoundTrip(request)
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		ownRoots := c.TLSClientConfig != nil && c.TLSClientConfig.RootCAs != nil // which the variable does not change
		if _, unknown := errors.AsType[x509.UnknownAuthorityError](bad); unknown && !ownRoots {
			err = fmt.Errorf("%w; %s", err, unknownCAHint)
		}
		return nil, fault.Lasting(err)
	} else if err != nil {
		return nil, err
	}
	if err := proxyRefusal(response, "HTTP_PROXY"); err != nil {
		_ = response.Body.Close()
		return nil, err
	}
	return response, nil
}

// CheckSetupText does the same for an unknown CA that gRPC or a plugin reports only as text.
func CheckSetupText(err error) error {
	if strings.Contains(err.Error(), x509.UnknownAuthorityError{}.Error()) {
		return fault.Lasting(fmt.Errorf("%w; %s", err, unknownCAHint))
	}
	return err
}

func proxyRefusal(response *http.Response, variable string) error {
	if response.StatusCode != http.StatusProxyAuthRequired {
		return nil
	}
	return fault.Lasting(fmt.Errorf("the proxy answered 407 Proxy Authentication Required; "+
		"put a login that it takes in %s, as http://USER:PASSWORD@HOST:PORT, or list the server in NO_PROXY", variable))
}
