package election

import (
	"os"
	"sync"
	"syscall"
	"testing"

	"go.etcd.io/etcd/api/v3/authpb"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

func TestLeadershipOutlivesAnyOneMember(t *testing.T) {
	t.Parallel()
	members := startEtcd(t, 3, "http")
	o := Options{Endpoints: endpoints(members)}
	a, b := open(t, o), open(t, o)
	won := win(t, a, "a")

	// The worst to lose is etcd's own leader, while it is the one being asked.
	for _, fault := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		victim := etcdLeader(t, a)
		a.etcd.preferred.Store(int64(victim))
		members[victim].signal(fault)
		wantRenewal(t, won)
		wantLeader(t, b, "a")
		wantLeader(t, open(t, o), "a")
		if fault == syscall.SIGKILL {
			kill(members[victim].cmd)
			members[victim].start()
			awaitEtcd(t, Options{Endpoints: []string{members[victim].url}})
		}
	}
}

func TestOutageStallsTheLeadership(t *testing.T) {
	t.Parallel()
	etcd := startEtcd(t, 1, "http")[0]
	o := Options{Endpoints: []string{etcd.url}}
	a := open(t, o)
	won := win(t, a, "a")

	kill(etcd.cmd)
	eventually(t, "the lease runs out", func() bool { return !won.Valid() })
	if _, _, err := a.Elect(t.Context(), "a"); err == nil {
		t.Fatal("an election was held without etcd")
	}
	must(t, os.RemoveAll(etcd.dir))
	etcd.start()
	wantRenewal(t, won)
	b := open(t, o)
	wantLeader(t, b, "a")
	if a.ID() != b.ID() {
		t.Errorf("the id went from %q to %q", a.ID(), b.ID())
	}
}

func TestKeyTakenAwayOrOver(t *testing.T) {
	t.Parallel()
	o := Options{Endpoints: endpoints(startEtcd(t, 1, "http"))}
	a, b := open(t, o), open(t, o)
	kv, key := pb.NewKVClient(b.etcd.members[0].conn), []byte("/scout/"+volume+"/leader")
	won := win(t, a, "a")

	held, err := b.etcd.get(t.Context(), string(key))
	must(t, err)
	must(t, b.etcd.revoke(t.Context(), held.lease))
	wantRenewal(t, won)
	wantLeader(t, b, "a")

	_, err = kv.DeleteRange(t.Context(), &pb.DeleteRangeRequest{Key: key})
	must(t, err)
	wantRenewal(t, won)
	wantLeader(t, b, "a")

	o.Volume = "ff"
	win(t, open(t, o), "leader of another volume")

	_, err = kv.Put(t.Context(), &pb.PutRequest{Key: key, Value: []byte(`{"addr":"rival"}`)})
	must(t, err)
	eventually(t, "the leadership is lost", func() bool { return lost(won) })
	if won.Valid() {
		t.Error("a lost leadership is valid")
	}
	won.Resign()
	wantLeader(t, a, "rival")

	// As if a's winning swap had been carried out, but the answer lost.
	_, err = kv.Put(t.Context(), &pb.PutRequest{Key: key, Value: held.value})
	must(t, err)
	wantLeader(t, b, "a")
	win(t, a, "a")
}

func TestSilentLeadersKeyExpires(t *testing.T) {
	t.Parallel()
	o := Options{Endpoints: endpoints(startEtcd(t, 1, "http"))}
	a := open(t, o)
	won := win(t, a, "a")
	a.etcd.close()
	win(t, open(t, o), "b")
	if won.Valid() {
		t.Fatal("the old leadership is valid beside the new")
	}
}

func TestSecondClusterIsNotUsed(t *testing.T) {
	t.Parallel()
	first, second := startEtcd(t, 1, "http")[0], startEtcd(t, 1, "http")[0]
	c := open(t, Options{Endpoints: []string{first.url, second.url}})
	if c.ID() != open(t, Options{Endpoints: []string{first.url}}).ID() {
		first = second // it happened to answer sooner
	}
	kill(first.cmd)
	if _, won, err := c.Elect(t.Context(), "a"); err == nil {
		t.Fatalf("the other cluster held an election; leadership %v", won)
	}
}

// requireLogin leaves a user "scout", password "secret", with only /scout/.
func requireLogin(t *testing.T, c *coordinator) {
	t.Helper()
	ctx, auth := t.Context(), pb.NewAuthClient(c.etcd.members[0].conn)
	for _, name := range []string{"root", "scout", "guest"} {
		_, err := auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: name, Password: "secret"})
		must(t, err)
		_, err = auth.RoleAdd(ctx, &pb.AuthRoleAddRequest{Name: name})
		must(t, err)
		_, err = auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: name, Role: name})
		must(t, err)
	}
	for role, kind := range map[string]authpb.Permission_Type{"scout": authpb.Permission_READWRITE, "guest": authpb.Permission_READ} {
		perm := &authpb.Permission{PermType: kind, Key: []byte("/scout/"), RangeEnd: []byte("/scout0")}
		_, err := auth.RoleGrantPermission(ctx, &pb.AuthRoleGrantPermissionRequest{Name: role, Perm: perm})
		must(t, err)
	}
	_, err := auth.AuthEnable(ctx, &pb.AuthEnableRequest{})
	must(t, err)
}

func TestTLSAndLogin(t *testing.T) {
	t.Parallel()
	cert, key := writeCertificate(t)
	otherCert, _ := writeCertificate(t)
	etcd := startEtcd(t, 1, "https", "--cert-file", cert, "--key-file", key,
		"--trusted-ca-file", cert, "--client-cert-auth", "--bcrypt-cost", "4")[0]
	good := Options{
		Endpoints: []string{etcd.url}, CAFile: cert, CertFile: cert, KeyFile: key,
		User: "scout", PasswordFile: writeFile(t, "secret\r\n"),
	}
	awaitEtcd(t, good)
	a := open(t, good)
	won := win(t, a, "a")
	requireLogin(t, a)
	wantRenewal(t, won)

	kill(etcd.cmd)
	etcd.start()
	stale := "stale.1"
	a.etcd.members[0].token.Store(&stale)
	wantRenewal(t, won)
	wantLeader(t, open(t, good), "a")

	wrong := writeFile(t, "wrong")
	var wg sync.WaitGroup
	for part, change := range map[string]func(*Options){
		"authentication failed": func(o *Options) { o.PasswordFile = wrong },
		"permission denied":     func(o *Options) { o.User = "guest" },
		"unknown authority":     func(o *Options) { o.CAFile = otherCert },
		"credentials":           func(o *Options) { o.CertFile, o.KeyFile = "", "" },
		etcd.url:                func(o *Options) { o.User, o.PasswordFile = "", "" },
	} {
		o := good
		change(&o)
		wg.Go(func() { wantOpenError(t, o, part) })
	}
	wg.Wait()
}

func TestBadOptions(t *testing.T) {
	t.Parallel()
	nobody, junk := []string{reservePort(t)}, writeFile(t, "junk")
	cert, _ := writeCertificate(t)
	for part, o := range map[string]Options{
		"connection refused": {Endpoints: nobody},
		"not hexadecimal":    {Volume: "../x"},
		"but no etcd":        {User: "scout"},
		"malformed":          {Endpoints: []string{"ftp://" + nobody[0]}},
		`"" is malformed`:    {Endpoints: []string{""}},
		"write https://":     {Endpoints: []string{"http://" + nobody[0]}, CAFile: cert},
		"no PEM":             {Endpoints: nobody, CAFile: junk},
		"and its key":        {Endpoints: nobody, CertFile: cert},
		"client certificate": {Endpoints: nobody, CertFile: cert, KeyFile: junk},
		"and a password":     {Endpoints: nobody, User: "scout"},
		"no such file":       {Endpoints: nobody, User: "scout", PasswordFile: junk + ".missing"},
	} {
		wantOpenError(t, o, part)
	}
}

func TestEndpointForms(t *testing.T) {
	for endpoint, want := range map[string]string{
		"host": "host:2379", "host:1": "host:1", "http://host:1/": "host:1", "https://[::1]": "[::1]:2379",
	} {
		if got, secure, err := parseEndpoint(endpoint, false); err != nil || got != want || secure != (endpoint == "https://[::1]") {
			t.Errorf("%s: got %s, secure %v, %v", endpoint, got, secure, err)
		}
	}
}
