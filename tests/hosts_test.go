package tests

import (
	"context"
	"crypto/tls"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/rpc/trust"
	"github.com/scout-archive/scout/internal/volume"
)

func TestLossOfEtcdHarmsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3, clusterOptions{})
	a, b := s.mountHost("a"), s.mountHost("b")
	s.sh(`echo kept > b/cached`)
	ws, before := s.startWriters(a, b), a.roll()
	for i := range s.etcd.members {
		s.etcd.kill(i)
		// Outlast a lease, so that it must be renewed without this member.
		s.t.Logf("without etcd member %d, a write took %v", i, ws.awaitProgress(time.Now().Add(scaled(time.Second, 2*leaderpb.Lease))))
		s.etcd.start(i)
		s.etcd.await(i)
	}

	reader := s.spawn("reader", shCommand(`exec 3< b/cached; cat b/cached; stat b/cached; echo ready
		until [ -e go ]; do sleep 0.05; done; head -c 4 <&3`))
	reader.awaitReady()
	s.etcd.killAll()
	a.awaitLog("the lease has run out")
	b.awaitLog("the lease has run out")
	stalled := time.Now()
	s.sh(`touch go`)
	stat := s.spawn("stat", shCommand(`stat b/cached`))
	if stat.exitsWithin(500*time.Millisecond) || !reader.alive() {
		t.Errorf("with no lease, b's kernel still answers:\n%s%s", stat.log(), reader.log())
	}
	for _, w := range ws.current {
		if _, ok := w.firstAfter(stalled); ok {
			t.Errorf("%s went on with no lease", w.name)
		}
	}
	s.etcd.startAll()
	t.Logf("writes resumed %v after etcd did", ws.awaitProgress(time.Now()))
	if stat.wait() != 0 || reader.wait() != 0 || !strings.HasSuffix(reader.log(), "kept") {
		t.Errorf("calls that waited for etcd failed:\n%s%s", stat.log(), reader.log())
	}
	if after := a.roll(); !maps.Equal(before.active, after.active) {
		t.Errorf("the members were %v, and are %v", before.active, after.active)
	}
	ws.verify(a)
}

func TestLeaderOnAnotherHostIsReplaced(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, clusterOptions{})
	a, b := s.mountHost("a"), s.mountHost("b")
	ws := s.startWriters(a, b)

	a.crash()
	t.Logf("writes resumed %v after kill -9", ws.awaitProgress(time.Now(), a))
	b.awaitMembers(1, 1)
	ws.stop(a)
	ws.start(s.boot(a))
	b.awaitMembers(2, 0) // The new node has vouched for the old.

	s.cut(b)
	t.Logf("writes resumed %v after a partition", ws.awaitProgress(time.Now(), b))
	b.expectPutOut() // Only the device can have told it.
	if w := ws.current[b]; w.wait() != 1 || !strings.Contains(w.log(), "input/output error") {
		t.Errorf("the writer on the host that was cut off: %s", tail(w.log(), 200))
	}
	ws.stop(b)
	ws.verify(a)
}

func TestSecondCoordinatorIsRefusedUntilTakeover(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	b := c.newNode("b", nodeOptions{flags: []string{"--etcd", c.startEtcd()}})
	c.sh(`echo kept > a/f; sync a/f`)
	term := a.status().Term
	c.refused(c.run(b.command()), 1, "scoutctl takeover")
	c.refused(c.tryCtl("takeover", c.image), 1, "in use")
	if now := a.status().Term; now != term {
		t.Errorf("the refused node moved the term from %d to %d", term, now)
	}

	a.kill()
	c.refused(c.run(b.command()), 1, "scoutctl takeover")
	c.ctl("takeover", c.image)
	b.start().expect("f", "kept\n")
	c.refused(c.run(a.command()), 1, "scoutctl takeover")
	b.stop()
	a.start().expect("f", "kept\n") // A volume that all have left can go anywhere.
}

func TestOnlyMembersReachTheLeaderAndEtcd(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, clusterOptions{})
	const address = "10.77.0.1:7000"
	s.mountHost("a", "--listen", address)
	ask := func(transport credentials.TransportCredentials) error {
		conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(transport), grpc.WithContextDialer(s.dial))
		s.must(err)
		defer conn.Close()
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		_, err = leaderpb.NewLeaderClient(conn).GetStatus(ctx, &emptypb.Empty{})
		return err
	}
	withKey := func(key [32]byte) credentials.TransportCredentials {
		config, err := trust.Config(key)
		s.must(err)
		config.VerifyConnection = nil // Any refusal is then the leader's.
		return credentials.NewTLS(config)
	}
	v, err := volume.Open(s.image, volume.Options{ReadOnly: true})
	s.must(err)
	defer v.Close()
	s.must(ask(withKey(v.Super.ClusterKey)))
	for name, transport := range map[string]credentials.TransportCredentials{
		"no TLS":         insecure.NewCredentials(),
		"no certificate": credentials.NewTLS(&tls.Config{InsecureSkipVerify: true}),
		"another key":    withKey([32]byte{1}),
	} {
		if ask(transport) == nil {
			t.Errorf("the leader answered a client with %s", name)
		}
	}

	s.must(os.WriteFile(s.path("wrong"), []byte("wrong"), 0o600))
	b := s.addHost("b", nodeOptions{flags: []string{"--etcd-password-file", "wrong"}})
	s.refused(s.run(b.command()), 1, "authentication failed")
}
