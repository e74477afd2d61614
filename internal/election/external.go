package election

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/scout-archive/scout/internal/sys/process"
)

const (
	externalOpenTimeout = 4 * time.Second
	externalBackoff     = 300 * time.Millisecond
	defaultPort         = "2379"
)

func openExternal(ctx context.Context, o Options) (Coordinator, error) {
	self, err := process.Self()
	if err != nil {
		return nil, err
	}
	etcd, err := dialExternal(o)
	if err != nil {
		return nil, err
	}
	c := newCoordinator(o, etcd, self)
	if err := c.connect(ctx, externalOpenTimeout); err != nil {
		etcd.close()
		if _, isAlarm := errors.AsType[Alarm](err); isAlarm {
			return nil, err
		}
		return nil, fmt.Errorf("%w; check that etcd is running, and its URLs and credentials", err)
	}
	c.id = fmt.Sprintf("etcd cluster %x", etcd.id.Load())
	return c, nil
}

func dialExternal(o Options) (*cluster, error) {
	config, err := loadTLS(o)
	if err != nil {
		return nil, err
	}
	login, err := loadLogin(o)
	if err != nil {
		return nil, err
	}
	etcd := &cluster{}
	for _, endpoint := range o.Endpoints {
		m, err := dialEndpoint(strings.TrimSpace(endpoint), config)
		if err != nil {
			etcd.close()
			return nil, err
		}
		m.login = login
		etcd.members = append(etcd.members, m)
	}
	return etcd, nil
}

func dialEndpoint(endpoint string, config *tls.Config) (*member, error) {
	address, secure, err := parseEndpoint(endpoint, config != nil)
	if err != nil {
		return nil, err
	}
	transport := insecure.NewCredentials()
	if secure {
		transport = credentials.NewTLS(config)
	}
	// Pings uncover a connection whose far end vanished; gRPC allows none more often.
	pings := keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 3 * time.Second}
	return dial("etcd at "+endpoint, address, externalBackoff,
		grpc.WithTransportCredentials(transport), grpc.WithKeepaliveParams(pings))
}

// parseEndpoint reads [http[s]://]HOST[:PORT].
func parseEndpoint(endpoint string, haveTLS bool) (address string, secure bool, err error) {
	text := endpoint
	if !strings.Contains(text, "://") {
		text = "//" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.User != nil || strings.Trim(u.Path, "/") != "" ||
		u.Scheme != "" && u.Scheme != "http" && u.Scheme != "https" {
		return "", false, fmt.Errorf("etcd URL %q is malformed; write http://HOST:PORT or https://HOST:PORT", endpoint)
	}
	if u.Scheme == "http" && haveTLS {
		return "", false, fmt.Errorf("etcd URL %q would not use the TLS files given; write https://", endpoint)
	}
	port := u.Port()
	if port == "" {
		port = defaultPort
	}
	return net.JoinHostPort(u.Hostname(), port), haveTLS || u.Scheme == "https", nil
}

// loadTLS returns nil if o names no TLS file.
func loadTLS(o Options) (*tls.Config, error) {
	if o.CAFile+o.CertFile+o.KeyFile == "" {
		return nil, nil
	}
	if (o.CertFile == "") != (o.KeyFile == "") {
		return nil, errors.New("an etcd client certificate and its key go together; give both")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if o.CAFile != "" {
		pem, err := os.ReadFile(o.CAFile)
		if err != nil {
			return nil, fmt.Errorf("etcd CA file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("etcd CA file %s holds no PEM certificate", o.CAFile)
		}
	}
	if o.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("etcd client certificate %s: %w", o.CertFile, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// loadLogin returns nil if o names no user.
func loadLogin(o Options) (*pb.AuthenticateRequest, error) {
	if (o.User == "") != (o.PasswordFile == "") {
		return nil, errors.New("an etcd user and a password file go together; give both")
	}
	if o.User == "" {
		return nil, nil
	}
	password, err := os.ReadFile(o.PasswordFile)
	if err != nil {
		return nil, fmt.Errorf("etcd password file: %w", err)
	}
	return &pb.AuthenticateRequest{Name: o.User, Password: strings.TrimRight(string(password), "\r\n")}, nil
}
