package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/volume"
)

const mib = 1 << 20

func TestMain(m *testing.M) {
	state, err := os.MkdirTemp("", "scout")
	if err == nil {
		err = os.Setenv("SCOUT_STATE_DIR", state)
	}
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(state)
	syscall.Umask(0o022)
	m.Run()
}

// A site is a volume with a node for users. The checker runs after its test.
type site struct {
	*testing.T
	*client.Client
	ctx        context.Context
	dir, image string
	log        *slog.Logger
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{T: t, ctx: t.Context(), dir: t.TempDir(), log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))}
	s.image = filepath.Join(s.dir, "volume.img")
	s.must(client.Format(s.image, client.FormatOptions{Size: 256 * mib, MetaSize: 64 * mib}))
	t.Cleanup(func() {
		v := must(volume.Open(s.image, volume.Options{}))
		defer v.Close()
		testcheck.Volume(unending{t}, v)
	})
	s.Client = s.join(client.Options{})
	return s
}

// unending has a context that lasts through the test's cleanup.
type unending struct{ testing.TB }

func (unending) Context() context.Context { return context.Background() }

func (s *site) join(o client.Options) *client.Client {
	s.Helper()
	o.Log, o.NoKill, o.CacheBytes = s.log, true, 16*mib
	c, err := client.Join(s.ctx, s.image, o)
	s.must(err)
	s.Cleanup(func() {
		if err := c.Close(context.Background()); !errors.Is(err, fs.ErrClosed) {
			s.must(err)
		}
	})
	return c
}

// startArchive stores a configuration with one repo and what follows, and runs scoutd's agent.
func (s *site) startArchive(more string) *member.Member {
	s.Helper()
	agent := archive.New(archive.Options{Log: s.log})
	c, err := member.Join(s.ctx, s.image, member.Options{Log: s.log, Agent: agent, NoKill: true, CacheBytes: 16 * mib})
	s.must(err)
	var running sync.WaitGroup
	s.Cleanup(func() {
		running.Wait()
		s.must(c.Close(context.Background()))
	})
	repo := fmt.Sprintf("[repo.cold]\ntype = \"erasure\"\npath = %q\ndata = 2\nparity = 1\n", filepath.Join(s.dir, "repo", "{block}"))
	must(archive.Configure(s.ctx, c, []byte(repo+"[[rule]]\narchive_after = \"1d\"\n"+more)))
	running.Go(func() { s.want(agent.Run(s.ctx, c), nil) })
	return c
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func failure[T any](_ T, err error) error { return err }

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) want(err, want error) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Errorf("got error %v, want %v", err, want)
	}
}

func random(seed byte, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

func (s *site) stat(name string) client.Attr {
	s.Helper()
	a, err := s.Stat(s.ctx, name)
	s.must(err)
	return a
}

func (s *site) write(name string, data []byte) client.Attr {
	s.Helper()
	f, err := s.Create(s.ctx, name)
	s.must(err)
	s.must(errors.Join(failure(f.Write(data)), f.Close()))
	return s.stat(name)
}

func (s *site) writeAt(name string, data []byte, offset int64) client.Attr {
	s.Helper()
	f, err := s.OpenFile(s.ctx, name, os.O_WRONLY|os.O_CREATE, 0o644)
	s.must(err)
	s.must(errors.Join(failure(f.WriteAt(data, offset)), f.Close()))
	return s.stat(name)
}

func (s *site) compare(name string, want []byte) error {
	f, err := s.Open(s.ctx, name)
	if err != nil {
		return err
	}
	defer f.Close()
	got, err := io.ReadAll(f)
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("%s has %d bytes %.20q, want %d bytes %.20q", name, len(got), got, len(want), want)
	}
	return err
}

func (s *site) expect(name string, want []byte) {
	s.Helper()
	s.must(s.compare(name, want))
}

func (s *site) expectState(name string, want client.State) {
	s.Helper()
	if got := s.stat(name).State; got != want {
		s.Fatalf("%s is %s, want %s", name, got, want)
	}
}
