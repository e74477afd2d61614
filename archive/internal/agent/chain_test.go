package agent

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/archive/internal/repo"
	catalogbackup "github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// hide moves two of the three pieces of an object away, and returns the function that brings them back.
func (s *site) hide(name string, id format.ObjectID) (bringBack func()) {
	s.Helper()
	pieces, err := filepath.Glob(filepath.Join(s.dir, name, "[01]", id.String()+"*"))
	s.must(err)
	if len(pieces) != 2 {
		s.Fatal(pieces)
	}
	away := s.TempDir()
	for i, p := range pieces {
		s.must(os.Rename(p, filepath.Join(away, fmt.Sprint(i))))
	}
	return func() {
		for i, p := range pieces {
			s.must(os.Rename(filepath.Join(away, fmt.Sprint(i)), p))
		}
	}
}

func (s *site) imageIn(name string) format.ObjectID {
	s.Helper()
	backups, _, err := s.Catalog.Objects.MetadataBackups(s.ctx)
	s.must(err)
	return backups[name].Current.First
}

func TestGCReplacesANamespaceThatHasVanished(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never + noTrash
	s.configure(config)
	s.startAgent()
	s.archive(s.create(format.RootIno, "kept", []byte("x")))
	s.archive(s.create(format.RootIno, "deleted", []byte("y")))
	s.hide("cold", s.imageIn("cold"))
	s.unlink(format.RootIno, "deleted")
	s.gc()
	s.expectObjects(1)
	if _, r, findings := s.recovered(recovery.Options{Config: []byte(config), Drill: true}); r.Problems > 0 || r.Files != 1 || findings != nil {
		t.Fatalf("%+v, with %v", r, findings)
	}
}

func TestStatusTellsOfANamespaceThatIsLostOrCannotBeStored(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	expect := func(stored, current bool, problem string) {
		t.Helper()
		got, err := rpc.Last(s.viaAgent().Status(s.ctx, &agentpb.UpkeepRequest{}))
		problems := strings.Join(got.Problems, "; ")
		if err != nil || rpc.Time(got.BackupStored).IsZero() == stored || got.BackupCurrent != current || !strings.Contains(problems, problem) || problem == "" && problems != "" {
			t.Fatalf("%+v, %v", got, err)
		}
	}
	expect(true, true, "")
	s.mkdir(format.RootIno, "d")
	s.repos.aroundBackup.set(failWith(syscall.ENOSPC))
	if _, err := s.collect(gcRequest); err == nil {
		t.Fatal("the namespace was stored")
	}
	expect(true, false, "no space left")
	s.repos.aroundBackup.set(nil)
	s.gc()
	expect(true, true, "")

	s.hide("cold", s.imageIn("cold"))
	_, err := rpc.Last(s.viaAgent().Scrub(s.ctx, &agentpb.UpkeepRequest{}))
	s.must(err)
	expect(false, false, "namespace is lost")
	s.backUpMetadata(backup.DefaultLimits)
	expect(true, true, "")
}

func TestWritesOfTheNamespaceAndOfRepackGoRoundAFailedGroup(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	kept := s.sparsePacks()
	failOnce := func() hook {
		var failed atomic.Bool
		return func(context.Context, string) error {
			if failed.Swap(true) {
				return nil
			}
			return repo.ErrTryAgain
		}
	}
	s.repos.aroundBackup.set(failOnce())
	s.repos.beforePut.set(failOnce())
	s.mustCollect(repackRequest)
	s.expectObjects(1)
	s.expectAll(kept)
}

func TestAPageOfTheNamespaceIsBoundedInBytes(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	value := make([]byte, 60*kib)
	for _, ino := range s.createMany(320, 0) {
		s.must(s.SetXattr(s.ctx, ino, "user.note", value, 0))
	}
	records := 0
	for after, horizon := (catalogbackup.Progress{}), false; !horizon; {
		page, err := s.Catalog.Backup.Records(s.ctx, after, 1000)
		s.must(err)
		page.Records = slices.DeleteFunc(page.Records, func(r format.BackupRecord) bool { return r.Ino == format.NoIno })
		if len(page.Records)*len(value) > 17*mib {
			t.Fatalf("a page has %d records", len(page.Records))
		}
		after, horizon, records = page.Next, page.Horizon != 0, records+len(page.Records)
	}
	if records != 321 {
		t.Fatalf("%d records", records)
	}
}

func failWith(err error) hook { return func(context.Context, string) error { return err } }
