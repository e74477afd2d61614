package agent

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (s *site) expectFiles(want map[string]string) {
	s.Helper()
	for name, contents := range want {
		a, err := pathwalk.Resolve(s.ctx, s, name)
		if err != nil {
			s.Fatal(name, err)
		}
		s.expect(a.Ino, []byte(contents))
	}
}

func (s *site) expectFindings(got []string, want string) {
	s.Helper()
	if strings.Join(got, " ") != want {
		s.Fatalf("the findings are %q, want %q", got, want)
	}
}

// What the first recovered could not see must be neither taken for its own contents, nor for files that it deleted.
func TestASecondRecoveryFindsWhatTheFirstDidWithout(t *testing.T) {
	t.Parallel()
	for _, missing := range []string{"repo", "object"} {
		t.Run(missing, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 16)
			to := func(name string) string { return fmt.Sprintf("%scopies = [%q]\n", never, name) }
			both := s.repo("a") + s.repo("b")
			s.configure(both + to("a"))
			leave := s.startAgent()
			rewritten, behind := s.create(format.RootIno, "rewritten", []byte("one")), s.create(format.RootIno, "behind", []byte("one"))
			s.archive(rewritten, behind, s.create(format.RootIno, "same", []byte("one")))
			s.configure(both + to("b"))
			s.write(behind, []byte("two"), 0)
			unseen := s.create(format.RootIno, "unseen", []byte("only"))
			s.backUpMetadata(backup.DefaultLimits)
			s.repos.aroundBackup.set(failWith(syscall.EIO))
			s.write(rewritten, []byte("old"), 0)
			if _, err := s.Agents.Archive(s.ctx, []format.Ino{rewritten, behind, unseen, s.create(format.RootIno, "late", []byte("late"))}); err == nil {
				t.Fatal("the namespace was stored")
			}
			leave()

			first, bringBack := s.repo("a")+to("a"), func() {}
			if missing == "object" {
				first, bringBack = both+to("a"), s.hide("b", s.parts(unseen)[0].Object)
			}
			recovered, _, findings := s.recovered(recovery.Options{Config: []byte(first)})
			s.expectFindings(findings, "behind:older:false unseen:no copy:false")
			leave = recovered.startAgent()
			recovered.write(rewritten, []byte("new"), 0)
			recovered.archive(append(recovered.createMany(4, 4), rewritten)...)
			leave()

			bringBack()
			last, _, findings := s.recovered(recovery.Options{Config: []byte(both + to("b") + noTrash)})
			s.expectFindings(findings, "behind:newer:false lost+found/late:found:false lost+found/unseen:found:false")
			last.startAgent()
			last.gc()
			last.expectFiles(map[string]string{
				"same": "one", "rewritten": "new", "behind": "two", "lost+found/unseen": "only", "lost+found/late": "late", "f0": string(random(0, 4)),
			})
		})
	}
}

func TestRecoveryCountsQuotasAndIsNotBoundByThem(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	dir := s.mkdir(format.RootIno, "p")
	inos := []format.Ino{s.create(dir, "f", []byte("x")), s.create(dir, "g", []byte("y")), s.create(dir, "deleted", []byte("z"))}
	s.archive(inos...)
	s.unlink(dir, "deleted")
	leave()
	const limits = "[namespace.p]\npath = \"p\"\nmax_files = 1\n"
	recovered, _, findings := s.recovered(recovery.Options{Config: []byte(s.repo("cold") + never + limits)})
	s.expectFindings(findings, "")
	recovered.startAgent()
	recovered.expectFiles(map[string]string{"p/f": "x", "p/g": "y"})
	e := recovered.expectTrash("p/deleted:1:true ")[0]
	if _, err := recovered.Trash().RestoreAt(s.ctx, &e, inode.Place{Dir: dir, Name: "back"}); !errors.Is(err, syscall.EDQUOT) {
		t.Fatal(err)
	}
	recovered.expect(recovered.restore(e, "back"), []byte("z"))
}

// A program's privileges are for the contents that it had when it got them.
func TestOtherContentsComeBackWithoutPrivileges(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never
	s.configure(config)
	leave := s.startAgent()
	for _, ino := range s.createMany(2, 10) {
		s.archive(ino)
		s.write(ino, []byte("trusted"), 0)
		_, err := s.SetAttr(s.ctx, ino, fs.AttrChange{Mode: new(uint32(0o4755))})
		s.must(errors.Join(err, s.SetXattr(s.ctx, ino, "security.capability", make([]byte, 20), 0)))
	}
	s.unlink(format.RootIno, "f1")
	plain := func(s *site, name string) {
		t.Helper()
		a, err := pathwalk.Resolve(s.ctx, s, name)
		s.must(err)
		if _, err := s.GetXattr(s.ctx, a.Ino, "security.capability"); a.Mode&0o7777 != 0o755 || !errors.Is(err, syscall.ENODATA) {
			t.Errorf("%s has mode %o, and its capability gives %v", name, a.Mode, err)
		}
	}
	s.restore(s.expectTrash("f0:10:false f1:10:true ")[1], "restored")
	plain(s, "restored")
	leave()
	recovered, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	plain(recovered, "f0")
}

func TestARestoredFileSurvivesRebuildRepackAndRecovery(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("a") + s.repo("b") + never
	s.configure(config)
	leave := s.startAgent()
	s.archive(append(s.createMany(9, 3000), s.create(format.RootIno, "kept", []byte("kept")))...)
	s.unlink(format.RootIno, "kept")
	ino := s.restore(s.trash()[0], "back")
	for i := range 9 {
		s.unlink(format.RootIno, fmt.Sprint("f", i))
	}
	s.configure(config + noTrash)
	s.mustCollect(repackRequest)
	lost := s.parts(ino)[0]
	s.hide(lost.Repo, lost.Object)
	for _, step := range []upkeepMethod{agentpb.ReposClient.Scrub, agentpb.ReposClient.Rebuild} {
		_, err := rpc.Last(step(s.viaAgent(), s.ctx, &agentpb.UpkeepRequest{}))
		s.must(err)
	}
	s.gc()
	s.expectObjects(2)
	leave()
	// One repo has the contents under their first label, and the other under the new file's.
	for _, name := range []string{"a", "b"} {
		drill, r, findings := s.recovered(recovery.Options{Config: []byte(s.repo(name)), Drill: true})
		s.expectFindings(findings, "")
		if len(r.LeftOut) != 1 || r.Trashed != 0 {
			t.Fatalf("%+v", r)
		}
		drill.startAgent()
		drill.expect(ino, []byte("kept"))
	}
}
