package election

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sys/unix"
)

// etcdProcess is one member of a cluster run with the system's etcd program.
type etcdProcess struct {
	t        *testing.T
	url, dir string
	args     []string
	cmd      *exec.Cmd
}

// reservePort keeps a loopback port from others until the test ends. A socket
// that is bound but not listening refuses callers, and lets etcd bind too.
func reservePort(t *testing.T) string {
	t.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	must(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	addr, err := unix.Getsockname(fd)
	must(t, err)
	return fmt.Sprintf("127.0.0.1:%d", addr.(*unix.SockaddrInet4).Port)
}

// memoryDir keeps etcd's flushes from waiting for other tests' disk writes.
func memoryDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func startEtcd(t *testing.T, size int, scheme string, flags ...string) []*etcdProcess {
	t.Helper()
	var members []*etcdProcess
	var peers []string
	base := memoryDir(t)
	for i := range size {
		name, peer := fmt.Sprint("m", i), "http://"+reservePort(t)
		p := &etcdProcess{t: t, url: scheme + "://" + reservePort(t), dir: filepath.Join(base, name)}
		p.args = append([]string{
			"--name", name, "--data-dir", p.dir, "--heartbeat-interval", "50", "--election-timeout", "500",
			"--listen-client-urls", p.url, "--advertise-client-urls", p.url,
			"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
		}, flags...)
		members, peers = append(members, p), append(peers, name+"="+peer)
	}
	for _, p := range members {
		p.args = append(p.args, "--initial-cluster", strings.Join(peers, ","))
		p.start()
	}
	if scheme == "http" {
		awaitEtcd(t, Options{Endpoints: endpoints(members)})
	}
	return members
}

func awaitEtcd(t *testing.T, o Options) {
	t.Helper()
	o.Volume = volume
	eventually(t, "etcd serves", func() bool {
		c, err := Open(t.Context(), o)
		return err == nil && c.Close() == nil
	})
}

func (p *etcdProcess) start() {
	cmd := exec.Command("etcd", p.args...)
	cmd.Env = append(os.Environ(), "ETCD_UNSUPPORTED_ARCH=arm64")
	must(p.t, cmd.Start())
	p.cmd = cmd
	p.t.Cleanup(func() { kill(cmd) })
}

func (p *etcdProcess) signal(s syscall.Signal) { must(p.t, p.cmd.Process.Signal(s)) }

func endpoints(members []*etcdProcess) (urls []string) {
	for _, p := range members {
		urls = append(urls, p.url)
	}
	return urls
}

// etcdLeader returns the index of the member that leads etcd itself.
func etcdLeader(t *testing.T, c *coordinator) (leader int) {
	t.Helper()
	eventually(t, "etcd has a leader", func() bool {
		leader = (leader + 1) % len(c.etcd.members)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		status, err := pb.NewMaintenanceClient(c.etcd.members[leader].conn).Status(ctx, &pb.StatusRequest{})
		return err == nil && status.GetLeader() == status.GetHeader().GetMemberId()
	})
	return leader
}

// writeCertificate makes one for loopback that serves as CA, server and client.
func writeCertificate(t *testing.T) (certFile, keyFile string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	template.Subject.Organization = []string{"test"}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	return writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))),
		writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
}

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
