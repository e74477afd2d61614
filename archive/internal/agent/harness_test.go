package agent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	never = "[[rule]]\narchive_after = \"1d\"\n" // as far as a test can tell
	soon  = "[[rule]]\narchive_after = \"0s\"\n"
)

func TestMain(m *testing.M) {
	if device := os.Getenv(childVariable); device != "" {
		runChild(device)
		return
	}
	// The path of a socket is short, and that of t.TempDir is not.
	state, err := os.MkdirTemp("", "scout")
	if err == nil {
		err = os.Setenv("SCOUT_STATE_DIR", state)
	}
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(state)
	m.Run()
}

// A site is a volume with one node for users, and repos that can be made to misbehave.
type site struct {
	testing.TB
	*member.Member
	fs.Session
	ctx        context.Context
	dir, image string
	log        *slog.Logger
	repos      spy
	tuning     tuning
	clock      inode.HostClock               // of the node for users, if set
	lastAgent  atomic.Pointer[member.Member] // the last to join
}

func newSite(t testing.TB, dataMiB int64) *site {
	t.Helper()
	s := newImage(t, dataMiB)
	s.join()
	return s
}

// newImage returns a site that has yet to join its volume.
func newImage(t testing.TB, dataMiB int64) *site {
	t.Helper()
	return newImageWithout(t, dataMiB, 0)
}

// newImageWithout is newImage for a volume that lacks some features.
func newImageWithout(t testing.TB, dataMiB int64, without format.Features) *site {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(cancel)
	s := &site{TB: t, ctx: ctx, dir: t.TempDir(), log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))}
	s.image = filepath.Join(s.dir, "volume.img")
	s.tuning = tuning{poll: testPoll, batchTime: time.Minute, stallTimeout: 14 * time.Second, open: s.repos.open}
	metaMiB := max(64, dataMiB/4)
	s.must(os.WriteFile(s.image, nil, 0o600))
	s.must(os.Truncate(s.image, (1+metaMiB+dataMiB)*mib))
	dev, err := blockdev.Open(s.image, blockdev.Options{})
	s.must(err)
	_, err = volume.Format(dev, volume.Layout{MetaBlocks: uint64(metaMiB) * mib / blockdev.BlockSize, Without: without})
	s.must(errors.Join(err, dev.Close()))
	return s
}

func (s *site) join() {
	s.Helper()
	var err error
	s.Member, err = member.Join(s.ctx, s.image, member.Options{Log: s.log, NoKill: true, Clock: s.clock})
	s.must(err)
	s.Session = batch(s.Member)
	s.Cleanup(func() {
		s.must(s.Close(s.ctx))
		s.audit()
	})
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// repo returns the section for a 2+1 repo.
func (s *site) repo(name string, keys ...string) string {
	text := fmt.Sprintf("[repo.%s]\ntype = \"erasure\"\npath = %q\ndata = 2\nparity = 1\n", name, filepath.Join(s.dir, name, "{block}"))
	for _, key := range keys {
		text += key + "\n"
	}
	return text
}

// configure leaves mending to the test, unless the text has its own [upkeep].
func (s *site) configure(text string) {
	s.Helper()
	if !strings.Contains(text, "[upkeep]") {
		text += "\n[upkeep]\nrebuild_every = \"never\"\n"
	}
	_, err := policy.Configure(s.ctx, s.Member, []byte(text))
	s.must(err)
}

// joinAgent adds an agent's node, and returns functions that run it, and that stop it and leave.
func (s *site) joinAgent() (run, leave func()) {
	s.Helper()
	agent := New(s.log)
	agent.tuning = s.tuning
	c, err := member.Join(s.ctx, s.image, member.Options{Log: s.log, Agent: agent, NoKill: true, CacheBytes: 64 * mib})
	s.must(err)
	s.lastAgent.Store(c)
	ctx, stop := context.WithCancel(s.ctx)
	var running sync.WaitGroup
	leave = sync.OnceFunc(func() {
		stop()
		running.Wait()
		s.must(c.Close(s.ctx))
	})
	s.Cleanup(leave)
	return func() {
		running.Go(func() {
			if err := agent.Run(ctx, c); err != nil {
				s.Error(err)
			}
		})
	}, leave
}

func (s *site) startAgent() (leave func()) {
	s.Helper()
	run, leave := s.joinAgent()
	run()
	return leave
}

func random(seed uint64, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(p)
	return p
}

func (s *site) create(dir format.Ino, name string, data []byte) format.Ino {
	s.Helper()
	f, a, err := s.Create(s.ctx, dir, name, fs.Spec{Mode: uint32(format.Regular) | 0o640})
	s.must(err)
	s.must(errors.Join(writeAll(s.ctx, s.Session, a.Ino, data), f.Close(s.ctx)))
	return a.Ino
}

// createMany makes files whose contents are random(i, size).
func (s *site) createMany(count, size int) (inos []format.Ino) {
	s.Helper()
	for i := range count {
		inos = append(inos, s.create(format.RootIno, fmt.Sprint("f", i), random(uint64(i), size)))
	}
	return inos
}

func (s *site) mkdir(dir format.Ino, name string) format.Ino {
	s.Helper()
	a, err := s.Make(s.ctx, dir, name, fs.Spec{Mode: uint32(format.Directory) | 0o755})
	s.must(err)
	return a.Ino
}

func (s *site) write(ino format.Ino, data []byte, offset uint64) {
	s.Helper()
	_, err := s.Write(s.ctx, ino, data, offset, fs.WriteOptions{})
	s.must(err)
}

func (s *site) stat(ino format.Ino) *inode.Attr {
	s.Helper()
	a, err := s.Stat(s.ctx, ino)
	s.must(err)
	return &a
}

func (s *site) archive(inos ...format.Ino) {
	s.Helper()
	failures, err := s.Agents.Archive(s.ctx, inos)
	s.must(errors.Join(append(failures, err)...))
}

func (s *site) release(inos ...format.Ino) {
	s.Helper()
	for _, ino := range inos {
		s.must(releaseFile(s.ctx, s.Member, ino, s.stat(ino).DataVersion))
	}
}

// read reads as the kernel would, in requests of 128 KiB.
func (s *site) read(ino format.Ino, offset uint64, length int) ([]byte, error) {
	p := make([]byte, length)
	for done := 0; done < length; {
		n, _, err := s.Read(s.ctx, ino, p[done:min(length, done+128*kib)], offset+uint64(done), filedata.ReadOptions{})
		if err != nil {
			return nil, err
		}
		done += n
		if n == 0 {
			return nil, io.ErrUnexpectedEOF
		}
	}
	return p, nil
}

func (s *site) compare(ino format.Ino, offset uint64, want []byte) error {
	got, err := s.read(ino, offset, len(want))
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("inode %d has the wrong bytes from offset %d", ino, offset)
	}
	return err
}

func (s *site) expect(ino format.Ino, want []byte) {
	s.Helper()
	s.must(s.compare(ino, 0, want))
	if size := s.stat(ino).Size; size != uint64(len(want)) {
		s.Fatalf("inode %d has %d bytes, want %d", ino, size, len(want))
	}
}

func (s *site) expectState(ino format.Ino, want inode.State) {
	s.Helper()
	if got := s.stat(ino).State(); got != want {
		s.Fatalf("inode %d is %s, want %s", ino, got, want)
	}
}

func (s *site) copies(ino format.Ino) string {
	s.Helper()
	copies, err := s.Catalog.Copies.Of(s.ctx, ino)
	s.must(err)
	in := map[string]bool{}
	for _, c := range copies {
		in[c.Repo] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(in)), " ")
}

func (s *site) await(what string, done func() bool) {
	s.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatal("gave up waiting until", what)
		}
	}
}

func (s *site) awaitArchived(inos ...format.Ino) {
	s.Helper()
	for _, ino := range inos {
		s.await(fmt.Sprint("inode ", ino, " is archived"), func() bool {
			a := s.stat(ino)
			return a.ArchivedVersion == a.DataVersion
		})
	}
}

// tasks returns all tasks, once the agent's cursor has passed every change.
func (s *site) tasks() []backlog.InodeInfo {
	s.Helper()
	s.await("the cursor is at the end", func() bool {
		s.must(s.Node.Leader.SyncAll(s.ctx))
		news, err := s.Catalog.Backlog.NextChanges(s.ctx, 1)
		s.must(err)
		return !news.More && !news.MovesCursor()
	})
	all, err := s.Catalog.Backlog.Due(s.ctx, time.Now().AddDate(1, 0, 0), 1e6)
	s.must(err)
	return all
}

func (s *site) awaitIdle() {
	s.Helper()
	s.await("no task is left", func() bool { return len(s.tasks()) == 0 })
}

// parts returns the parts of a file's current contents.
func (s *site) parts(ino format.Ino) []format.Part {
	s.Helper()
	a := s.stat(ino)
	parts, err := s.Catalog.Copies.Parts(s.ctx, ino, a.DataVersion, format.Run{Length: a.Size})
	s.must(err)
	return parts
}

// batch returns the session that a program which has joined as root would have.
func batch(m *member.Member) fs.Session { return m.Files.Session(inode.Caller{}, inode.Batch) }

// writeAll writes p with as many calls as it takes.
func writeAll(ctx context.Context, session fs.Session, ino format.Ino, p []byte) error {
	for done := 0; done < len(p); {
		w, err := session.Write(ctx, ino, p[done:], uint64(done), fs.WriteOptions{})
		if err != nil {
			return err
		}
		done += w.N
	}
	return nil
}

// releaseFile is Release for one file.
func releaseFile(ctx context.Context, c *member.Member, ino format.Ino, version format.DataVersion) error {
	return Release(ctx, c, []format.Label{{Ino: ino, Version: version}}, false, func(_ int, refusal error) error { return refusal })
}
