package tests

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

// An etcdCluster is the system's etcd on a site's switch. It requires TLS, a
// client certificate, and a user who may touch only /scout/.
type etcdCluster struct {
	s       *site
	members []*process
}

const etcdPassword = "correct horse"

func etcdAddress(member int) string { return fmt.Sprintf("%s:%d", switchAddress, 2379+10*member) }
func etcdPeerURL(member int) string { return fmt.Sprintf("http://127.0.0.1:%d", 2380+10*member) }

func (s *site) startSecureEtcd(members int) *etcdCluster {
	e := &etcdCluster{s: s, members: make([]*process, members)}
	s.must(os.WriteFile(s.path("etcd.password"), []byte(etcdPassword+"\n"), 0o600))
	config := e.makeCertificate()
	e.startAll()
	e.requireLogin(config)
	return e
}

func (e *etcdCluster) flags() []string {
	var urls []string
	for i := range e.members {
		urls = append(urls, "https://"+etcdAddress(i))
	}
	return []string{
		"--etcd", strings.Join(urls, ","), "--etcd-ca", "etcd.crt", "--etcd-cert", "etcd.crt", "--etcd-key", "etcd.key",
		"--etcd-user", "scout", "--etcd-password-file", "etcd.password",
	}
}

func (e *etcdCluster) start(i int) {
	var peers []string
	for other := range e.members {
		peers = append(peers, fmt.Sprintf("etcd%d=%s", other, etcdPeerURL(other)))
	}
	name, client := fmt.Sprint("etcd", i), "https://"+etcdAddress(i)
	e.members[i] = e.s.spawn(name, command{netns: e.s.switchNS, args: []string{
		"etcd", "--name", name, "--data-dir", name, "--heartbeat-interval", "50", "--election-timeout", "500",
		"--listen-client-urls", client, "--advertise-client-urls", client, "--initial-cluster", strings.Join(peers, ","),
		"--listen-peer-urls", etcdPeerURL(i), "--initial-advertise-peer-urls", etcdPeerURL(i),
		"--cert-file", "etcd.crt", "--key-file", "etcd.key", "--trusted-ca-file", "etcd.crt", "--client-cert-auth",
		"--bcrypt-cost", "4", "--enable-grpc-gateway=false",
	}})
}

func (e *etcdCluster) await(i int) { e.members[i].awaitLog("ready to serve client requests") }

func (e *etcdCluster) kill(i int) {
	e.members[i].signal(syscall.SIGKILL)
	e.members[i].wait()
}

func (e *etcdCluster) startAll() {
	for i := range e.members {
		e.start(i)
	}
	for i := range e.members {
		e.await(i)
	}
}

func (e *etcdCluster) killAll() {
	for i := range e.members {
		e.kill(i)
	}
}

// makeCertificate writes one that serves as authority, server and client.
func (e *etcdCluster) makeCertificate() *tls.Config {
	s := e.s
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	s.must(err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.ParseIP(switchAddress)},
	}
	template.Subject.Organization = []string{"test"}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	s.must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	s.must(err)
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	s.must(os.WriteFile(s.path("etcd.crt"), certPEM, 0o600))
	s.must(os.WriteFile(s.path("etcd.key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	config := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}}}
	config.RootCAs.AppendCertsFromPEM(certPEM)
	return config
}

func (e *etcdCluster) requireLogin(config *tls.Config) {
	s := e.s
	conn, err := grpc.NewClient("passthrough:///"+etcdAddress(0),
		grpc.WithTransportCredentials(credentials.NewTLS(config)), grpc.WithContextDialer(s.dial))
	s.must(err)
	defer conn.Close()
	ctx, auth := s.t.Context(), pb.NewAuthClient(conn)
	for _, name := range []string{"root", "scout"} {
		_, err = auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: etcdPassword})
		s.must(err)
		_, err = auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: name})
		s.must(err)
		_, err = auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: name, Role: name})
		s.must(err)
	}
	perm := &authpb.Permission{PermType: authpb.Permission_READWRITE, Key: []byte("/scout/"), RangeEnd: []byte("/scout0")}
	_, err = auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: "scout", Perm: perm})
	s.must(err)
	_, err = auth.AuthEnable(ctx, &pb.AuthEnableRequest{})
	s.must(err)
}

// dial connects from the switch.
func (s *site) dial(ctx context.Context, address string) (conn net.Conn, err error) {
	err = inNamespace("/run/netns/"+s.switchNS, func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "tcp", address)
		return err
	})
	return conn, err
}
