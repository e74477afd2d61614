package agent

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// viaAgent, unlike Repos, fails if no agent runs.
func (s *site) viaAgent() agentpb.ReposClient {
	return agentpb.NewReposClient(s.Node.Leader.To(node.Route{}))
}

type upkeepMethod func(agentpb.ReposClient, context.Context, *agentpb.UpkeepRequest, ...grpc.CallOption) (grpc.ServerStreamingClient[agentpb.UpkeepEvent], error)

func (s *site) upkeep(m upkeepMethod) *agentpb.UpkeepSummary {
	s.Helper()
	last, err := rpc.Last(m(s.viaAgent(), s.ctx, &agentpb.UpkeepRequest{}))
	s.must(err)
	if last.Summary.Error != "" {
		s.Fatal(last.Summary.Error)
	}
	return last.Summary
}

// losePieces removes all of an object from the repo "cold".
func (s *site) losePieces(id format.ObjectID) {
	s.Helper()
	pieces, err := filepath.Glob(filepath.Join(s.dir, "cold", "*", id.String()+".*"))
	s.must(err)
	if len(pieces) == 0 {
		s.Fatal("no pieces of", id)
	}
	for _, piece := range pieces {
		s.must(os.Remove(piece))
	}
}

// A delayedRepo runs a hook before it verifies an object.
type delayedRepo struct {
	repo.Repo
	before *hookSlot
}

func (r delayedRepo) Verify(ctx context.Context, id repo.ID, at repo.Placement, dst io.Writer) (repo.Report, error) {
	if err := r.before.run(ctx, id.String()); err != nil {
		return repo.Report{}, err
	}
	return r.Repo.Verify(ctx, id, at, dst)
}

func TestWhatIsCollectedDuringAScrubIsNoDamage(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	var beforeVerify hookSlot
	s.tuning.open = func(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
		r, err := s.repos.open(cfg, self)
		return delayedRepo{r, &beforeVerify}, err
	}
	s.configure(s.repo("cold") + never + "[trash]\nkeep = \"0s\"\n")
	s.startAgent()
	ino := s.create(format.RootIno, "f", random(1, mib))
	s.archive(ino)
	doomed := s.parts(ino)[0].Object
	reached, collected := make(chan struct{}), make(chan struct{})
	beforeVerify.set(func(ctx context.Context, id string) error {
		if id == doomed.String() {
			close(reached)
			select {
			case <-collected:
			case <-ctx.Done():
			}
		}
		return nil
	})
	scrubbed := make(chan *agentpb.UpkeepSummary, 1)
	go func() {
		last, _ := rpc.Last(s.viaAgent().Scrub(s.ctx, &agentpb.UpkeepRequest{}))
		scrubbed <- last.GetSummary()
	}()
	<-reached
	s.must(s.Unlink(s.ctx, format.RootIno, "f"))
	s.await("the object is collected", func() bool {
		s.gc()
		_, err := s.Catalog.Objects.Get(s.ctx, doomed)
		return errors.Is(err, objects.ErrNoObject)
	})
	close(collected)
	if got := <-scrubbed; got == nil || got.Damaged != 0 || got.Error != "" {
		t.Fatalf("the scrub ended with %+v", got)
	}
}

func TestALostNamespaceIsStoredAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	ino := s.create(format.RootIno, "f", random(1, mib))
	s.archive(ino)
	image := func() format.ObjectID {
		backups, _, err := s.Catalog.Objects.MetadataBackups(s.ctx)
		s.must(err)
		return backups["cold"].Current.First
	}
	lost := image()
	s.losePieces(lost)
	if got := s.upkeep(agentpb.ReposClient.Scrub); got.Damaged != 1 {
		t.Fatalf("the scrub ended with %+v", got)
	}
	if got := s.upkeep(agentpb.ReposClient.Rebuild); got.Damaged != 0 {
		t.Fatalf("the rebuild ended with %+v", got)
	}
	s.archive(ino)
	if image() == lost {
		t.Fatal("the chain still begins with a lost object")
	}
}

func TestTheTrashIsCopiedAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + s.repo("spare", `chunk_size = "64K"`) + never)
	s.startAgent()
	old := random(1, mib+5)
	ino := s.create(format.RootIno, "f", old)
	s.archive(ino)
	version, parts := s.stat(ino).DataVersion, s.parts(ino)
	s.write(ino, random(2, mib), 0)
	s.losePieces(parts[slices.IndexFunc(parts, func(p format.Part) bool { return p.Repo == "cold" })].Object)
	s.upkeep(agentpb.ReposClient.Scrub)
	s.upkeep(agentpb.ReposClient.Rebuild)

	parts, err := s.Catalog.Copies.PartsOfVersion(s.ctx, ino, version, format.Run{Length: mib})
	s.must(err)
	p := parts[slices.IndexFunc(parts, func(p format.Part) bool { return p.Repo == "cold" })]
	raw := s.objectBytes(p.Object)
	table, err := object.ReadTable(bytes.NewReader(raw), int64(len(raw)))
	s.must(err)
	var got []byte
	for _, f := range object.Frames(&p, format.Run{Length: p.End}) {
		got = append(got, raw[f.At:][:f.Length]...)
	}
	if e := table.Entries[p.Entry]; !bytes.Equal(got, old) || e.Part.Version != version || e.Path != "f" || e.Size != uint64(len(old)) {
		t.Fatalf("the new copy has %d bytes, and is described as %+v", len(got), e)
	}
}
