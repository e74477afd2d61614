package transfer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/admin/transfer/localtree"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A hookedTree asks before each call that reads or changes files, and fails it if told to.
type hookedTree struct {
	tree.Tree
	before func(paths ...string) error
}

func (h hookedTree) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	var paths []string
	for _, w := range wants {
		paths = append(paths, fmt.Sprint(w.Path, "@", w.Offset))
	}
	if err := h.before(paths...); err != nil {
		return nil, err
	}
	return h.Tree.Read(wants, buf)
}

func (h hookedTree) Apply(changes []tree.Change, data []byte) (errs []error, err error) {
	for i := range changes {
		if err := h.before(changes[i].Path); err != nil {
			return nil, err
		}
		one, _ := h.Tree.Apply(changes[i:i+1], data)
		errs = append(errs, one...)
	}
	return errs, nil
}

func (h hookedTree) Write(id uint64, runs []format.Run, data []byte) error {
	if err := h.before(); err != nil {
		return err
	}
	return h.Tree.Write(id, runs, data)
}

func (h hookedTree) End(id uint64, whole bool) error {
	err := h.before()
	return cmp.Or(err, h.Tree.End(id, whole && err == nil))
}

// A pair is a source and a place for its copy.
type pair struct {
	t        *testing.T
	src, dst string
	// wrapA and wrapB, if set, come between the engine and the trees.
	wrapA, wrapB func(tree.Tree) tree.Tree
	// vary, if set, changes the options of each copy.
	vary func(*CopyOptions)

	mu       sync.Mutex
	failures map[string]error
}

func newPair(t *testing.T) *pair { return &pair{t: t, src: t.TempDir(), dst: t.TempDir()} }

func (p *pair) write(name string, data []byte) {
	p.t.Helper()
	must(p.t, os.MkdirAll(filepath.Dir(filepath.Join(p.src, name)), 0o755))
	must(p.t, os.WriteFile(filepath.Join(p.src, name), data, 0o644))
}

func (p *pair) side(dir string, wrap func(tree.Tree) tree.Tree) Side {
	local, err := localtree.Open(dir)
	must(p.t, err)
	p.t.Cleanup(func() { must(p.t, local.Close()) })
	// To sync the file system that other tests are using would take seconds.
	s := Side{Tree: unsynced{local}, Label: "."}
	if wrap != nil {
		s.Tree = wrap(s.Tree)
	}
	return s
}

type unsynced struct{ tree.Tree }

func (unsynced) Sync() error { return nil }

func (p *pair) options() Options {
	p.failures = map[string]error{}
	return Options{Workers: 3, Counts: new(Counts), Fail: func(path string, err error) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.failures[strings.TrimPrefix(path, "./")] = err
	}}
}

func (p *pair) copyOptions() CopyOptions {
	o := CopyOptions{Options: p.options(), User: User{UID: uint32(os.Geteuid()), Groups: []uint32{uint32(os.Getegid())}}, chunk: 512 << 10}
	if p.vary != nil {
		p.vary(&o)
	}
	return o
}

func (p *pair) copy() (*Counts, error) {
	o := p.copyOptions()
	return o.Counts, Copy(p.t.Context(), p.side(p.src, p.wrapA), p.side(p.dst, p.wrapB), o)
}

// snapshot describes a tree without the help of the package.
func snapshot(t *testing.T, root string) map[string]string {
	all := map[string]string{}
	must(t, filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		info, statErr := e.Info()
		if err := errors.Join(err, statErr); err != nil {
			return err
		}
		text := fmt.Sprint(info.Mode(), info.ModTime().UnixNano(), info.Sys().(*syscall.Stat_t).Nlink, "\n")
		if info.Mode().IsRegular() {
			var data []byte
			data, err = os.ReadFile(path)
			text += string(data)
		}
		all[path[len(root):]] = text
		return err
	}))
	return all
}

func (p *pair) wantCopied() {
	p.t.Helper()
	want, got := snapshot(p.t, p.src), snapshot(p.t, p.dst)
	for path := range got {
		if want[path] != got[path] {
			p.t.Fatalf("%s is %.50q, want %.50q", path, got[path], want[path])
		}
	}
	if len(got) != len(want) || len(p.failures) > 0 {
		p.t.Fatalf("%d of %d files, and failures %v", len(got), len(want), p.failures)
	}
}

func randomBytes(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

// Each run is cut off a few calls later than the last, until one ends.
func TestACopyThatIsCutOffAnywhereResumes(t *testing.T) {
	var resumed uint64
	for seed := range uint64(testvol.Scale(2)) {
		p, random := newPair(t), rand.New(rand.NewPCG(seed, 0))
		for i := range 12 {
			name := fmt.Sprintf("%d/%d/%d", random.IntN(2), random.IntN(2), i)
			p.write(name, randomBytes(seed+uint64(i), []int{0, 1, 5000, 3<<20 + 1}[i%4]))
			if i%3 == 0 {
				must(t, os.Link(filepath.Join(p.src, name), filepath.Join(p.src, fmt.Sprint("link", i))))
			}
		}
		must(t, os.Chmod(filepath.Join(p.src, "0"), 0o750))
		want := snapshot(t, p.src)
		for budget, ended := int64(1), false; !ended; budget += 1 + random.Int64N(4) {
			var calls atomic.Int64
			p.wrapB = func(inner tree.Tree) tree.Tree {
				return hookedTree{inner, func(...string) error {
					if calls.Add(1) > budget {
						return tree.ErrGone
					}
					return nil
				}}
			}
			counts, err := p.copy()
			ended, resumed = err == nil, resumed+counts.Resumed.Load()
			for path, text := range snapshot(t, p.dst) {
				_, data, _ := strings.Cut(text, "\n")
				if _, whole, _ := strings.Cut(want[path], "\n"); !tree.IsTemp(filepath.Base(path)) && data != whole {
					t.Fatalf("seed %d: after %d calls, %s is not whole", seed, budget, path)
				}
			}
		}
		p.wantCopied()
	}
	if resumed == 0 {
		t.Fatal("no run went on with a large file")
	}
}

func TestASourceThatChangesIsReportedAndReplacesNothing(t *testing.T) {
	p := newPair(t)
	sizes := map[string]int{"small@0": 10, "large@1048576": 3 << 20}
	for read, size := range sizes {
		name, _, _ := strings.Cut(read, "@")
		p.write(name, randomBytes(1, size))
		must(t, os.WriteFile(filepath.Join(p.dst, name), []byte("old"), 0o644))
	}
	p.write("calm", []byte("calm"))
	p.wrapA = func(inner tree.Tree) tree.Tree {
		return hookedTree{inner, func(reads ...string) error {
			for _, read := range reads {
				name, _, _ := strings.Cut(read, "@")
				if sizes[read] > 0 {
					return os.Truncate(filepath.Join(p.src, name), int64(sizes[read]+1))
				}
			}
			return nil
		}}
	}
	_, err := p.copy()
	must(t, err)
	got := snapshot(t, p.dst)
	for _, name := range []string{"small", "large"} {
		if !errors.Is(p.failures[name], tree.ErrChanged) || !strings.HasSuffix(got["/"+name], "\nold") {
			t.Errorf("%s: %v, and the copy is %.50q", name, p.failures[name], got["/"+name])
		}
	}
	if len(got) != 4 || !strings.HasSuffix(got["/calm"], "\ncalm") {
		t.Errorf("the copy has %q", slices.Sorted(maps.Keys(got)))
	}
}

func TestASymlinkThatIsSwappedInIsNotFollowed(t *testing.T) {
	for _, inSource := range []bool{true, false} {
		p, outside := newPair(t), t.TempDir()
		p.write("dir/file", []byte("inside"))
		p.write("dir/large", randomBytes(1, 2<<20))
		must(t, os.WriteFile(filepath.Join(outside, "file"), []byte("secret"), 0o600))
		before, victim := snapshot(t, outside), filepath.Join(p.dst, "dir")
		if inSource {
			victim = filepath.Join(p.src, "dir")
		}
		swap := sync.OnceValue(func() error { return errors.Join(os.Rename(victim, victim+".moved"), os.Symlink(outside, victim)) })
		p.wrapA = func(inner tree.Tree) tree.Tree { return hookedTree{inner, func(...string) error { return swap() }} }
		_, err := p.copy()
		must(t, err)
		leaked, _ := os.ReadFile(filepath.Join(p.dst, "dir", "file"))
		if !maps.Equal(before, snapshot(t, outside)) || inSource && leaked != nil || !errors.Is(p.failures["dir/file"], syscall.ENOTDIR) {
			t.Fatalf("in the source %v: the copy has %q, and the failures are %v", inSource, leaked, p.failures)
		}
	}
}

func TestOnlyLeftoversAreSweptAway(t *testing.T) {
	p := newPair(t)
	p.write(tree.PartialName("in the source too"), []byte("kept"))
	for _, name := range []string{tree.PartialName("gone"), tree.UniqueTempName("gone"), tree.TempPrefix + "notes"} {
		must(t, os.WriteFile(filepath.Join(p.dst, name), nil, 0o600))
	}
	_, err := p.copy()
	must(t, err)
	want := []string{"", "/" + tree.PartialName("in the source too"), "/" + tree.TempPrefix + "notes"}
	if got := slices.Sorted(maps.Keys(snapshot(t, p.dst))); !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

// An offlineTree says that its files are offline, in the order of their last names.
type offlineTree struct{ tree.Tree }

func (offlineTree) mark(page []tree.Entry) []tree.Entry {
	for i := range page {
		if page[i].IsRegular() {
			_, page[i].ArchiveOrder = tree.Split(page[i].Path)
		}
	}
	return page
}

func (a offlineTree) List(dir, prefix string, each func([]tree.Entry)) error {
	return a.Tree.List(dir, prefix, func(page []tree.Entry) { each(a.mark(page)) })
}

func (a offlineTree) Stat(paths []string) ([]tree.Entry, error) {
	page, err := a.Tree.Stat(paths)
	return a.mark(page), err
}

func TestOfflineFilesAreReadOnceInTheArchivesOrder(t *testing.T) {
	p := newPair(t)
	var want, got []string
	for i := range 2*tree.PageEntries + 1 {
		name := fmt.Sprintf("%d/%04d", i%7, i)
		p.write(name, bytes.Repeat([]byte{1}, i))
		want = append(want, name+"@0")
	}
	p.wrapA = func(inner tree.Tree) tree.Tree {
		return hookedTree{offlineTree{inner}, func(reads ...string) error {
			got = append(got, reads...)
			return nil
		}}
	}
	_, err := p.copy()
	must(t, err)
	p.wantCopied()
	if !slices.Equal(got, want) {
		t.Fatalf("read %q", got)
	}
}
