package election

import (
	"cmp"
	"context"
	"net"
	"net/url"
	"strings"
)

// AddressTowards returns an address for a node to listen at: a free port on the interface
// that leads to an etcd endpoint. It is empty for a unix socket.
//
// Connecting a UDP socket picks the route, and sends nothing.
func AddressTowards(ctx context.Context, endpoint string) (string, error) {
	if strings.HasPrefix(endpoint, "unix") && strings.Contains(endpoint, ":/") {
		return "", nil // etcd is on this host, and so is every node
	}
	if !strings.Contains(endpoint, "://") {
		endpoint = "http://" + endpoint
	}
	u, err := url.Parse(endpoint)
	if err != nil {
		return "", err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPort)))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	host, _, err := net.SplitHostPort(conn.LocalAddr().String())
	return net.JoinHostPort(host, "0"), err
}
