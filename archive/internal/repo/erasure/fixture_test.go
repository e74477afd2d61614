package erasure

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// testCell is the smallest cell, so that small objects have many stripes.
const testCell = alignment - sumSize

var testOwner = repo.Identity{Archive: [16]byte{1}, Volume: [16]byte{2}, Epoch: 1}

var driver Driver

type fixture struct {
	testing.TB
	*Repo
	dir    string
	cfg    config.Repo
	random *rand.ChaCha8
}

type stored struct {
	id   repo.ID
	at   repo.Placement
	data []byte
}

func newFixture(t testing.TB, data, parity int) *fixture {
	f := &fixture{TB: t, dir: t.TempDir(), random: rand.NewChaCha8([32]byte{})}
	f.must(f.apply(f.configure("b{block}", data, parity, "")))
	return f
}

func (f *fixture) configure(template string, data, parity int, more string) config.Repo {
	f.Helper()
	c, err := config.Parse(fmt.Appendf(nil, "[repo.cold]\ntype='erasure'\npath='%s/%s'\ndata=%d\nparity=%d\n%s",
		f.dir, template, data, parity, more))
	f.must(err)
	return c.Repos[0]
}

// apply does what applying a configuration does.
func (f *fixture) apply(cfg config.Repo) (err error) {
	var previous *config.Repo
	if f.Repo != nil {
		previous = &f.cfg
	}
	if err := driver.Init(f.Context(), cfg, previous, testOwner); err != nil {
		return err
	}
	f.cfg = cfg
	f.Repo, err = open(f.Context(), cfg, testOwner, nil)
	f.must(err)
	f.placer.cell = testCell
	f.folders.limits = limits{read: time.Minute, write: time.Minute, brief: time.Minute} // a busy machine is not a hung one
	return nil
}

func (f *fixture) want(got, want error) {
	f.Helper()
	if !errors.Is(got, want) {
		f.Fatalf("got error %v; want %v", got, want)
	}
}

func (f *fixture) must(err error) {
	f.Helper()
	f.want(err, nil)
}

func (f *fixture) block(n int) string { return fmt.Sprintf("%s/b%d", f.dir, n) }

func (f *fixture) tryPut(size int) (o stored, err error) {
	o.data = make([]byte, size)
	_, _ = f.random.Read(o.id[:])
	_, _ = f.random.Read(o.data)
	o.at, _, err = f.Put(f.Context(), o.id, bytes.NewReader(o.data))
	return o, err
}

func (f *fixture) put(size int) stored {
	f.Helper()
	o, err := f.tryPut(size)
	f.must(err)
	return o
}

func (f *fixture) object(o stored) *object {
	found, err := f.marks.locateReadable(f.Context(), o.id, o.at)
	f.must(err)
	return found
}

func (f *fixture) piece(o stored, n int) string { return f.object(o).path(n) }

func (f *fixture) contents(name string) []byte {
	raw, err := os.ReadFile(name)
	f.must(err)
	return raw
}

func (f *fixture) flip(name string, offset int) {
	raw := f.contents(name)
	raw[(offset+len(raw))%len(raw)] ^= 1
	f.must(os.WriteFile(name, raw, fileMode))
}

func (f *fixture) read(o stored) repo.Report {
	f.Helper()
	var got bytes.Buffer
	report, err := f.Read(f.Context(), o.id, o.at, 0, repo.ToEnd, &got)
	if err != nil || !bytes.Equal(got.Bytes(), o.data) {
		f.Fatalf("reading %d bytes: got %d, %v", len(o.data), got.Len(), err)
	}
	return report
}

func (f *fixture) wantLost(o stored) {
	f.Helper()
	var got bytes.Buffer
	report, err := f.Read(f.Context(), o.id, o.at, 0, repo.ToEnd, &got)
	if _, lost := errors.AsType[*repo.LostError](err); !lost || report.Margin >= 0 || !bytes.HasPrefix(o.data, got.Bytes()) {
		f.Fatalf("reading a lost object: %d bytes, %+v, %v", got.Len(), report, err)
	}
}

func (f *fixture) wantFaults(o stored, n int) {
	f.Helper()
	if report, err := f.Verify(f.Context(), o.id, o.at, io.Discard); err != nil || len(report.Faults) != n {
		f.Fatalf("verify: %v, %v; want %d faults", report, err, n)
	}
}

func (f *fixture) repair(o stored) error {
	_, err := f.Repair(f.Context(), o.id, o.at)
	return err
}

func (f *fixture) wantMargin(n int) {
	f.Helper()
	if h, err := f.Health(f.Context()); err != nil || h.Margin != n {
		f.Fatalf("health: %+v, %v; want a margin of %d", h, err, n)
	}
}

func (f *fixture) wantEntries(n int) (entries []repo.Entry) {
	f.Helper()
	for e, err := range f.List(f.Context()) {
		f.must(err)
		entries = append(entries, e)
	}
	if len(entries) != n {
		f.Fatalf("listed %+v; want %d entries", entries, n)
	}
	return entries
}

// snapshot records every name, and every file's contents.
func (f *fixture) snapshot() map[string]string {
	found := map[string]string{}
	f.must(filepath.WalkDir(f.dir, func(name string, e fs.DirEntry, err error) error {
		found[name] = ""
		if err == nil && e.Type().IsRegular() {
			found[name] = string(f.contents(name))
		}
		return err
	}))
	return found
}

// unmount leaves empty folders in place of components, until remount is called.
func (f *fixture) unmount(blocks ...int) (remount func()) {
	for _, b := range blocks {
		f.must(os.Rename(f.block(b), f.block(b)+".away"))
		f.must(os.Mkdir(f.block(b), dirMode))
	}
	return func() {
		f.Helper()
		for _, b := range blocks {
			f.must(os.Remove(f.block(b))) // fails if anything was written there
			f.must(os.Rename(f.block(b)+".away", f.block(b)))
		}
	}
}
