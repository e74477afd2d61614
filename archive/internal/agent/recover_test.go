package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// walk passes every name below the root.
func (s *site) walk(dir format.Ino, prefix string, fn func(name string, at inode.Place, a *inode.Attr)) {
	s.Helper()
	entries, err := s.ReadDir(s.ctx, dir, 0, 1e6)
	s.must(err)
	for _, e := range entries {
		fn(path.Join(prefix, e.Name), inode.Place{Dir: dir, Name: e.Name}, s.stat(e.Ino))
		if e.Type == format.Directory {
			s.walk(e.Ino, path.Join(prefix, e.Name), fn)
		}
	}
}

// tree describes all that a recovery must bring back.
func (s *site) tree() map[string]string {
	s.Helper()
	tree := map[string]string{}
	describe := func(name string, _ inode.Place, a *inode.Attr) {
		target, _ := s.Readlink(s.ctx, a.Ino)
		note, _ := s.GetXattr(s.ctx, a.Ino, "user.note")
		var data []byte
		if a.Type() == format.Regular {
			var err error
			data, err = s.read(a.Ino, 0, int(a.Size))
			s.must(err)
		}
		tree[name] = fmt.Sprintf("%d %o %d %d %d %d %d %q %q %d %x", a.Ino, a.Mode, a.UID, a.Nlink, a.Rdev,
			a.Mtime.UnixNano(), a.Ctime.UnixNano(), target, note, a.Size, crc32.ChecksumIEEE(data))
	}
	describe(".", inode.Place{}, s.stat(format.RootIno))
	s.walk(format.RootIno, "", describe)
	return tree
}

func (s *site) expectTree(want map[string]string) {
	s.Helper()
	got := s.tree()
	for _, name := range slices.Concat(slices.Collect(maps.Keys(got)), slices.Collect(maps.Keys(want))) {
		if got[name] != want[name] {
			s.Fatalf("%s is %q, want %q", name, got[name], want[name])
		}
	}
}

// recovered returns a new volume made from repos, and its findings.
func (s *site) recovered(o recovery.Options) (next *site, r recovery.Summary, findings []string) {
	s.Helper()
	next = newImage(s.TB, 16)
	next.dir = s.dir
	o.Finding = func(f recovery.Finding) error {
		findings = append(findings, fmt.Sprint(f.Path, ":", f.Fate, ":", f.Lost))
		return nil
	}
	r, err := recovery.Recover(s.ctx, next.image, o)
	s.must(err)
	next.join()
	slices.Sort(findings)
	return next, r, findings
}

func (s *site) backUpMetadata(limits backup.Limits) {
	s.Helper()
	p, err := policy.NewSource(s.Member, nil).Current(s.ctx)
	s.must(err)
	for _, r := range p.Repos {
		s.must(backup.NewManager(s.Member).Writer(p, limits).Maintain(s.ctx, r.Name))
	}
}

// churn makes random changes. Those that POSIX refuses change nothing.
func (s *site) churn(rng *rand.Rand, count int) (files []format.Ino) {
	s.Helper()
	for range count {
		dirs, places, inos := []format.Ino{format.RootIno}, []inode.Place{{Dir: format.RootIno, Name: "none"}}, []format.Ino{format.RootIno}
		s.walk(format.RootIno, "", func(_ string, at inode.Place, a *inode.Attr) {
			places, inos = append(places, at), append(inos, a.Ino)
			if a.Type() == format.Directory {
				dirs = append(dirs, a.Ino)
			}
		})
		i, to := rng.IntN(len(inos)), inode.Place{Dir: dirs[rng.IntN(len(dirs))], Name: fmt.Sprint("n\xff", rng.IntN(12))}
		var err error
		switch rng.IntN(12) {
		case 0, 1, 2:
			_, err = s.Make(s.ctx, to.Dir, to.Name, []fs.Spec{
				{Mode: syscall.S_IFDIR | 0o750}, {Mode: syscall.S_IFDIR | 0o1777}, {Mode: syscall.S_IFLNK, Target: "t"}, {Mode: syscall.S_IFCHR, Rdev: 5}, {},
			}[rng.IntN(5)])
		case 3, 4:
			var a inode.Attr
			if a, err = s.Make(s.ctx, to.Dir, to.Name, fs.Spec{Mode: 0o644}); err == nil {
				s.write(a.Ino, random(rng.Uint64(), rng.IntN(100*kib)), uint64(rng.IntN(2)*mib))
			}
		case 5:
			_, err = s.Write(s.ctx, inos[i], random(rng.Uint64(), 100), uint64(rng.IntN(8000)), fs.WriteOptions{})
		case 6:
			_, err = s.Link(s.ctx, inos[i], to.Dir, to.Name)
		case 7, 8:
			err = s.Rename(s.ctx, places[i], to, fs.RenameReplace)
		case 9:
			if err = s.Unlink(s.ctx, places[i].Dir, places[i].Name); err != nil {
				err = s.Rmdir(s.ctx, places[i].Dir, places[i].Name)
			}
		case 10:
			_, err = s.SetAttr(s.ctx, inos[i], fs.AttrChange{UID: new(uint32(rng.IntN(9)))})
			err = cmp.Or(err, s.SetXattr(s.ctx, inos[i], "user.note", random(rng.Uint64(), 9), 0))
		case 11:
			if trash := s.trash(); len(trash) > 0 {
				_, err = s.Trash().RestoreAt(s.ctx, &trash[rng.IntN(len(trash))], to)
			}
		}
		if _, refused := errors.AsType[syscall.Errno](err); !refused {
			s.must(err)
		}
	}
	s.walk(format.RootIno, "", func(_ string, _ inode.Place, a *inode.Attr) {
		if a.Type() == format.Regular {
			files = append(files, a.Ino)
		}
	})
	return files
}

func TestRandomHistoriesSurviveTwoRecoveries(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(1)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			s, rng := newSite(t, 16), rand.New(rand.NewPCG(seed, 0))
			repos := s.repo("a", `chunk_size = "64K"`) + s.repo("b") + never
			s.configure(repos)
			for range 2 {
				leave := s.startAgent()
				for round := range 4 {
					files := s.churn(rng, 25)
					// Pages of a few changes, in chains that are often replaced.
					s.backUpMetadata(backup.Limits{Page: 7, Bytes: 1, Overhead: 1000})
					s.archive(files...)
					if round == 1 {
						s.configure(repos + noTrash)
						s.mustCollect(repackRequest)
						s.configure(repos)
					}
				}
				want := s.tree()
				leave()
				next, r, findings := s.recovered(recovery.Options{Config: []byte(repos)})
				if len(findings) > 0 || r.Problems > 0 {
					t.Fatalf("%+v, with %v", r, findings)
				}
				s, leave = next, next.startAgent()
				s.gc()
				s.expectNoStrays()
				s.expectTree(want)
				leave()
			}
		})
	}
}

func TestRecoveryListsWhatDiffers(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never
	s.configure(config)
	leave := s.startAgent()
	dir := s.mkdir(format.RootIno, "d")
	older, newer, lost := s.create(dir, "older", []byte("one")), s.create(dir, "newer", []byte("one")), s.create(dir, "lost", []byte("one"))
	s.create(dir, "empty", nil)
	s.create(dir, "uncopied", []byte("one"))
	s.archive(older, newer, s.create(dir, "deleted", []byte("one")))
	s.archive(lost)
	s.must(s.Rename(s.ctx, inode.Place{Dir: dir, Name: "lost"}, inode.Place{Dir: format.RootIno, Name: "lost"}, fs.RenameReplace))
	s.write(older, []byte("second"), 0)
	s.unlink(dir, "deleted")
	s.backUpMetadata(backup.DefaultLimits)

	s.repos.aroundBackup.set(func(context.Context, string) error { return syscall.EIO })
	s.write(newer, []byte("second"), 0)
	if _, err := s.Agents.Archive(s.ctx, []format.Ino{newer, s.create(dir, "later", []byte("late"))}); err == nil {
		t.Fatal("archiving succeeded with no namespace stored")
	}
	leave()
	pieces, err := filepath.Glob(filepath.Join(s.dir, "cold", "[01]", s.parts(lost)[0].Object.String()+"*"))
	s.must(errors.Join(err, os.Remove(pieces[0]), os.Remove(pieces[1])))

	s, r, findings := s.recovered(recovery.Options{Config: []byte(config)})
	const want = "d/newer:newer:false d/older:older:false d/uncopied:no copy:false lost+found/d/later:found:false lost:no copy:true"
	if got := strings.Join(findings, " "); got != want || r.Problems != 1 || r.Lost != 1 {
		t.Fatalf("%+v, with %s", r, got)
	}
	s.expectTrash("d/newer:3:false d/deleted:3:true ")
	s.startAgent()
	if c := s.gc(); c.Held.Objects < 1+2 || c.Removed.Objects+c.Strays.Objects != 0 {
		t.Fatalf("the damaged object and the old namespace are not kept: %+v", c)
	}
	for name, contents := range map[string]string{"d/older": "one", "d/newer": "second", "d/empty": "", "lost+found/d/later": "late"} {
		a, err := pathwalk.Resolve(s.ctx, s, name)
		s.must(err)
		s.expect(a.Ino, []byte(contents))
	}
	if _, err := pathwalk.Resolve(s.ctx, s, "d/uncopied"); !errors.Is(err, syscall.ENOENT) {
		t.Fatal("a file with no copy came back:", err)
	}
}

func TestOnlyOneVolumeOwnsARepo(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never + noTrash
	s.configure(s.repo("other") + config)
	s.startAgent()
	ino := s.create(format.RootIno, "f", []byte("x"))
	s.archive(ino)
	refused := func(s *site, name, want string) {
		t.Helper()
		failures, err := s.Agents.Archive(s.ctx, []format.Ino{s.create(format.RootIno, name, []byte("y"))})
		_, gcErr := s.collect(gcRequest)
		if err = errors.Join(append(failures, err)...); err == nil || gcErr == nil || !strings.Contains(gcErr.Error(), want) {
			t.Fatalf("archiving gives %v, and gc %v", err, gcErr)
		}
	}

	before := s.onDisk()
	drill, _, _ := s.recovered(recovery.Options{Config: []byte(config), Drill: true})
	drill.startAgent()
	drill.expect(ino, []byte("x"))
	refused(drill, "g", "drill")
	if !maps.Equal(s.onDisk(), before) {
		t.Fatal("the drill changed the repos")
	}
	s.archive(s.create(format.RootIno, "g", []byte("y")))

	recovered, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	s.unlink(format.RootIno, "f")
	refused(s, "h", "does not own")
	recovered.startAgent()
	recovered.expect(ino, []byte("x"))
	if _, err := policy.Configure(s.ctx, recovered.Member, []byte(s.repo("other")+config)); err == nil || !strings.Contains(err.Error(), "left out") {
		t.Fatal(err)
	}
}

func TestRecoveryRefusesAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never
	s.configure(config)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	fresh := newImage(t, 16)
	refused := func(image, config, want string) {
		t.Helper()
		if _, err := recovery.Recover(s.ctx, image, recovery.Options{Config: []byte(config)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	refused(s.image, config, "in use")
	refused(fresh.image, "", "no repo")
	refused(fresh.image, s.repo("absent"), "leave it out")
	for _, block := range []string{"0", "1"} {
		s.must(os.Rename(filepath.Join(s.dir, "cold", block), filepath.Join(s.dir, block)))
	}
	refused(fresh.image, config, "--partial")
	for _, block := range []string{"0", "1"} {
		s.must(os.Rename(filepath.Join(s.dir, block), filepath.Join(s.dir, "cold", block)))
	}
	// A disk at the wrong mount point lets every object be read, but not the repo be taken over.
	s.must(os.Rename(filepath.Join(s.dir, "cold", "0"), filepath.Join(s.dir, "0")))
	s.must(os.Symlink("1", filepath.Join(s.dir, "cold", "0")))
	refused(fresh.image, config, "check which disk")
	s.must(errors.Join(os.Remove(filepath.Join(s.dir, "cold", "0")), os.Rename(filepath.Join(s.dir, "0"), filepath.Join(s.dir, "cold", "0"))))
	s.archive(s.create(format.RootIno, "still the owner", []byte("x")))

	s.create(format.RootIno, "uncopied", []byte("x"))
	s.backUpMetadata(backup.DefaultLimits)
	stop := errors.New("stop")
	if _, err := recovery.Recover(s.ctx, fresh.image, recovery.Options{Config: []byte(config), Drill: true, Finding: func(recovery.Finding) error { return stop }}); !errors.Is(err, stop) {
		t.Fatal(err)
	}
	refused(fresh.image, config, "did not finish")
	full := newImage(t, 16)
	_, err := recovery.Recover(s.ctx, full.image, recovery.Options{Config: []byte(config), Drill: true})
	s.must(err)
	refused(full.image, config, "not empty")
}
