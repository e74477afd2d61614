package changes_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

const withRepo = "[repo.cold]\ntype = \"erasure\"\npath = \"/cold/{block}\"\ndata = 2\nparity = 1\n"

// makeAndDelete makes and deletes one file, whose record is large and does not compress.
func makeAndDelete(t *testing.T, n *testvol.Node, i int) error {
	t.Helper()
	name := noisyName(i)
	if _, err := n.Make(t.Context(), format.RootIno, name, fs.Spec{Mode: 0o644}); err != nil {
		return err
	}
	return n.Unlink(t.Context(), format.RootIno, name)
}

func noisyName(i int) string {
	name := make([]byte, 250)
	_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8), byte(i >> 16)}).Read(name)
	return strings.NewReplacer("/", "_", "\x00", "_").Replace(string(name))
}

func TestRecordsOfDeletionsNeverFillTheMetadataRegion(t *testing.T) {
	c, ctx := testvol.New(t, 8, 4), t.Context()
	n := c.Join()
	create(t, n, "kept")
	old, err := n.Query().Changes(ctx, changes.Query{Limit: 10})
	must(t, err)
	// These records are one and a half times what the region has above its reserve.
	const rounds, perRound = 220, 100
	follower := old.Next
	for round := range rounds {
		for i := range perRound {
			must(t, makeAndDelete(t, n, round*perRound+i))
		}
		page, err := n.Query().Changes(ctx, changes.Query{After: follower, Limit: 2 * perRound, NoPaths: true})
		must(t, err)
		if len(page.Changes) != perRound+1 {
			t.Fatalf("a reader that keeps up got %d changes, want %d deletions and the root", len(page.Changes), perRound)
		}
		follower = page.Next
	}
	if _, err := n.Query().Changes(ctx, changes.Query{After: old.Next, Limit: 10}); !errors.Is(err, changes.ErrCursorExpired) {
		t.Fatalf("a cursor behind the records that expired gives %v", err)
	}
	finish(t, c)
}

func TestRecordsOfDeletionsWaitForTheAgentEvenOnAFullVolume(t *testing.T) {
	c, ctx := testvol.New(t, 8, 4), t.Context()
	n := c.Join()
	must(t, n.StoreConfig(ctx, []byte(withRepo)))
	live := create(t, n, "live")
	deleted := untilFull(t, func(i int) error { return makeAndDelete(t, n, i) })
	must(t, n.Files.Sweep(ctx))
	if got, err := n.Files.Deletions.MetaLeftovers(ctx); err != nil || got != (changes.MetaLeftovers{Deletions: true, AwaitAgent: true}) {
		t.Fatalf("the region is said to hold %+v, %v", got, err)
	}

	// The agent must get past a live file, which needs a task, with no room for one.
	seen := 0
	for more := true; more; {
		batch, err := n.Catalog.Backlog.NextChanges(ctx, 1000)
		must(t, err)
		for _, c := range batch.Inodes {
			if c.Deleted {
				seen++
			}
		}
		must(t, n.Catalog.Backlog.Advance(ctx, batch, []format.Task{{Ino: live}}))
		must(t, n.Node.Commits.Sync(ctx))
		must(t, n.Files.Sweep(ctx))
		more = batch.More
	}
	if seen != deleted {
		t.Fatalf("the agent saw %d deletions of %d", seen, deleted)
	}
	if err := makeAndDelete(t, n, 0); errors.Is(err, syscall.ENOSPC) {
		t.Fatal(fmt.Errorf("once the agent has passed them: %w", err))
	}
	finish(t, c)
}
