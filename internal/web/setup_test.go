package web

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
)

func TestAProxyThatWantsALogin(t *testing.T) {
	t.Parallel()
	address, _ := serve(t, func(w http.ResponseWriter, _ *http.Request, _ int32) { w.WriteHeader(http.StatusProxyAuthRequired) })
	proxy, _ := url.Parse(address)
	proxy.User = url.UserPassword("me", "hunter2")
	through := http.Client{Transport: CheckSetup(&http.Transport{Proxy: http.ProxyURL(proxy)})}
	for scheme, variable := range map[string]string{"http": "HTTP_PROXY", "https": "HTTPS_PROXY"} {
		_, err := through.Get(scheme + "://" + proxy.Host) //nolint:bodyclose // no reply
		if fault.Status(fault.Unfinished(err)) != fault.StatusBadInput || !strings.Contains(err.Error(), variable) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", scheme, err)
		}
	}
}
