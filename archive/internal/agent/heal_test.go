package agent

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/devscrub"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/upgrade"
)

// flipOnDevice changes one bit of the block that holds a byte of a file.
func (s *site) flipOnDevice(ino format.Ino, offset uint64) {
	s.Helper()
	s.must(s.Node.Leader.SyncAll(s.ctx))
	var e format.Extent
	s.must(s.Node.ReadCommitted(s.ctx, func(snap node.Snapshot) error {
		first := ino.Key(format.TypeExtent, offset/blockdev.BlockSize, 0)
		return snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (_ bool, err error) {
			e, err = format.ParseExtent(k, value)
			return false, err
		})
	}))
	at, data := e.At+blockdev.BlockNo(offset/blockdev.BlockSize-e.Start), blockdev.Buffer(1)
	s.must(s.Volume.Data.ReadAt(data, at))
	data[offset%blockdev.BlockSize] ^= 1
	s.must(s.Volume.Data.WriteAt(data, at))
	s.Node.Data.ReadAhead.Invalidate()
}

func (s *site) deviceState() devscrub.State {
	s.Helper()
	s.must(s.Node.Leader.SyncAll(s.ctx))
	state, err := s.Files.Device.State(s.ctx)
	s.must(err)
	return state
}

// onRequestOnly is a rule under which only the test makes copies.
const onRequestOnly = "[[rule]]\nmatch = \"**\"\ncopies = [\"cold\"]\narchive_after = \"1d\"\n"

func TestBadBlocksAreHealedFromAnyCopyThatHasThem(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + onRequestOnly)
	leave := s.startAgent()
	data := random(1, 300*kib+5)
	current, older, changed := s.create(format.RootIno, "current", data), s.create(format.RootIno, "older", data), s.create(format.RootIno, "changed", data)
	s.archive(current, older, changed)
	edited := slices.Concat([]byte("edited"), data[6:])
	s.write(older, edited[:6], 0)
	s.write(changed, edited[:6], 0)
	s.flipOnDevice(current, 70*kib)
	s.flipOnDevice(current, 300*kib)
	s.flipOnDevice(older, 200*kib)
	s.flipOnDevice(changed, 100)

	s.expect(current, data)
	failures, err := s.Agents.Archive(s.ctx, []format.Ino{older, changed})
	if err != nil || failures[0] != nil || failures[1] == nil {
		t.Fatalf("archiving gives %v, %v", failures, err)
	}
	s.release(older)
	s.expect(older, edited)
	s.expectState(changed, inode.StateModified)
	if _, err := s.read(changed, 0, 1); !errors.Is(err, syscall.EIO) {
		t.Errorf("a block that only the device had gives %v", err)
	}
	if state := s.deviceState(); state.DamagedFiles != 1 || state.BadBlocks != 1 {
		t.Errorf("the state is %+v", state)
	}

	// With no agent, a node heals only if it may read the repos itself.
	leave()
	s.flipOnDevice(current, 0)
	if _, err := s.read(current, 0, 1); !errors.Is(err, syscall.EIO) {
		t.Errorf("with no agent, the read gives %v", err)
	}
	s.Agents.SetRepos(Repos(s.Member))
	s.expect(current, data)
}

func TestTheAgentScrubsTheDevice(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + onRequestOnly + "[upkeep]\nscrub_every = \"1s\"\n")
	s.startAgent()
	data := random(1, 9*kib)
	ino := s.create(format.RootIno, "f", data)
	s.archive(ino)
	s.flipOnDevice(ino, 5*kib)
	s.await("the block is healed", func() bool {
		return s.lastAgent.Load().Node.Counters().HealedBlocks.Load() > 0 || s.Node.Counters().HealedBlocks.Load() > 0
	})
	s.await("the pass has ended", func() bool { return !s.deviceState().Scrub.Last.Ended.IsZero() })
	s.expect(ino, data)
}

func TestOldDataIsComparedWithItsCopyBeforeItGetsChecksums(t *testing.T) {
	t.Parallel()
	old := newImageWithout(t, 16, format.FeatureDataChecksums)
	use := func(name string, fn func(*site)) {
		t.Run(name, func(t *testing.T) {
			s := newImage(t, 16)
			s.dir, s.image = old.dir, old.image
			s.join()
			fn(s)
		})
	}
	data := random(1, mib+9*kib)
	var rotten, uncopied format.Ino
	use("before", func(s *site) {
		s.configure(s.repo("cold") + onRequestOnly)
		s.startAgent()
		rotten, uncopied = s.create(format.RootIno, "rotten", data), s.create(format.RootIno, "uncopied", data[:5000])
		s.archive(rotten)
		s.flipOnDevice(rotten, mib+5)
	})
	_, err := upgrade.Device(old.ctx, old.image, upgrade.Options{})
	old.must(err)
	use("after", func(s *site) {
		s.must(s.Files.Device.AddChecksums(s.ctx))
		if pass := s.deviceState().Checksums; pass.Complete() || pass.Unchecked != inode.BlocksTo(uint64(len(data))) {
			s.Fatalf("with no way to the copy, the pass is %+v", pass)
		}
		s.startAgent()
		done, err := s.Files.Device.Scrub(s.ctx, devscrub.Options{})
		if err != nil || done.Unchecked != 0 {
			s.Fatalf("the scrub gives %+v, %v", done, err)
		}
		// The agent takes up any pass that is under way, and may get to the block first.
		s.await("one block has been healed", func() bool {
			return s.Node.Counters().HealedBlocks.Load()+s.lastAgent.Load().Node.Counters().HealedBlocks.Load() == 1
		})
		if pass := s.deviceState().Checksums; !pass.Complete() {
			s.Errorf("after a whole scrub, the pass is %+v", pass)
		}
		s.expect(rotten, data)
		s.flipOnDevice(uncopied, 0)
		if _, err := s.read(uncopied, 0, 1); !errors.Is(err, syscall.EIO) {
			s.Errorf("the file with no copy gives %v", err)
		}
	})
}
