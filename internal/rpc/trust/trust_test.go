package trust

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func config(t *testing.T, key byte) *tls.Config {
	t.Helper()
	c, err := Config([32]byte{31: key})
	must(t, err)
	return c
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func handshake(t *testing.T, server, client *tls.Config) (serverErr, clientErr error) {
	t.Helper()
	l := listen(t)
	dialed, err := net.Dial("tcp", l.Addr().String())
	must(t, err)
	defer dialed.Close()
	accepted, err := l.Accept()
	must(t, err)
	defer accepted.Close()
	done := make(chan error)
	go func() { done <- tls.Server(accepted, server).Handshake() }()
	clientErr = tls.Client(dialed, client).Handshake()
	return <-done, clientErr
}

func TestMembersTalkGRPC(t *testing.T) {
	l := listen(t)
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(config(t, 1))))
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(l) }()
	defer server.Stop()

	conn, err := grpc.NewClient(l.Addr().String(), grpc.WithTransportCredentials(credentials.NewTLS(config(t, 1))))
	must(t, err)
	defer conn.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err = grpc_health_v1.NewHealthClient(conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{})
	must(t, err)
}

func TestNamesAndClocksDoNotMatter(t *testing.T) {
	server, client := config(t, 1), config(t, 1)
	client.ServerName = "any.example"
	server.Time = func() time.Time { return time.Unix(-1e9, 0) }
	client.Time = func() time.Time { return time.Unix(1e12, 0) }
	must(t, errors.Join(handshake(t, server, client)))
}

func TestServerRefusesStrangers(t *testing.T) {
	stranger := config(t, 2).Certificates
	for name, change := range map[string]func(*tls.Config){
		"another key":    func(c *tls.Config) { c.Certificates = stranger },
		"no certificate": func(c *tls.Config) { c.Certificates = nil },
		"the certificate without its key": func(c *tls.Config) {
			c.Certificates[0].PrivateKey = stranger[0].PrivateKey
		},
		"TLS 1.2": func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 },
	} {
		t.Run(name, func(t *testing.T) {
			client := config(t, 1) // it trusts the server, so any refusal is the server's
			change(client)
			if err, _ := handshake(t, config(t, 1), client); err == nil {
				t.Fatal("the server accepted it")
			}
		})
	}
}

func TestClientRefusesAnotherVolume(t *testing.T) {
	if _, err := handshake(t, config(t, 2), config(t, 1)); !errors.Is(err, ErrNotMember) {
		t.Fatalf("got %v, want ErrNotMember", err)
	}
}
