package web

import (
	"net/netip"
	"strings"
)

// IsLoopback reports whether a host, without its port, is this machine. Only true
// loopback counts: "localhost.example" does not.
func IsLoopback(host string) bool {
	address, _ := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || address.IsLoopback()
}
