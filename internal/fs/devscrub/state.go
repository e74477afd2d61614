package devscrub

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Passes is how far the walks over the whole device have come.
type Passes struct {
	Scrub format.DeviceScrub
	// Checksums is that of AddChecksums. On a volume that was made with the feature, it ended then.
	Checksums format.DevicePass
}

func readPasses(r inode.Reader) (p Passes, err error) {
	value, _, err := r.Get(format.ItemDeviceScrub.Key())
	if err == nil {
		p.Scrub, err = format.ParseDeviceScrub(value)
	}
	if err == nil {
		value, _, err = r.Get(format.ItemChecksumPass.Key())
	}
	if err == nil {
		p.Checksums, err = format.ParseDevicePass(value)
	}
	return p, err
}

// isDue counts the period from start to start, so that each block is read that often.
func (p *Passes) isDue(period time.Duration) bool {
	last := cmp.Or(p.Scrub.Last.Began, p.Checksums.Began)
	// A time far ahead is from a clock that was wrong, and must not put the scrub off until then.
	return !p.Scrub.Current.Began.IsZero() || !last.IsZero() && time.Since(last).Abs() >= period
}

// A State is what the volume records about its file data on the device.
type State struct {
	// Enabled is set if the volume has FeatureDataChecksums. Otherwise the rest is zero.
	Enabled bool
	Passes
	// DamagedFiles have BadBlocks. UnsettledBlocks wait for new checksums.
	DamagedFiles, BadBlocks, UnsettledBlocks uint64
	// Capped means that there are too many such files to count.
	Capped bool
}

// State takes no lock, and reads no file data.
func (s *Scrubber) State(ctx context.Context) (state State, err error) {
	if !s.hasFeature() {
		return State{}, nil
	}
	err = s.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		state = State{Enabled: true}
		state.Passes, err = readPasses(snap)
		if err != nil {
			return err
		}
		damaged, _, moreDamaged, err := readListed(snap, format.TraitDamaged.Key(0, 0), format.TraitDamaged.Key(0, math.MaxUint64))
		if err != nil {
			return err
		}
		unsettled, _, moreUnsettled, err := readListed(snap, format.TraitUnsettled.Key(0, 0), format.TraitUnsettled.Key(0, math.MaxUint64))
		for _, in := range damaged {
			state.BadBlocks += in.BadBlocks
		}
		for _, in := range unsettled {
			state.UnsettledBlocks += in.UnsettledBlocks
		}
		state.DamagedFiles, state.Capped = uint64(len(damaged)), moreDamaged || moreUnsettled
		return err
	})
	return state, err
}

// A DamagedFile has blocks that are marked as bad.
type DamagedFile struct {
	Ino format.Ino
	// Path is from the root of the volume.
	Path      string
	BadBlocks uint64
	// HasCopy is set if the repos or an outside agent hold its present contents.
	HasCopy bool
}

// EachDamaged passes all such files, whoever may see them, once every node has committed what it knows.
func (s *Scrubber) EachDamaged(ctx context.Context, fn func(DamagedFile) error) error {
	if err := s.store.Node.Leader.SyncAll(ctx); err != nil {
		return err
	}
	for lo, more := format.TraitDamaged.Key(0, 0), true; more; {
		var page []DamagedFile
		next := lo
		err := s.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			var files []*inode.Inode
			files, next, more, err = readListed(snap, lo, format.TraitDamaged.Key(0, math.MaxUint64))
			if err == nil {
				page, err = s.describe(snap, files)
			}
			return err
		})
		if err != nil {
			return err
		}
		for _, f := range page {
			if err := fn(f); err != nil {
				return err
			}
		}
		lo = next
	}
	return nil
}

func (s *Scrubber) describe(snap node.Snapshot, files []*inode.Inode) (described []DamagedFile, _ error) {
	paths := changes.NewPathResolver(s.store, snap, inode.Caller{})
	for _, in := range files {
		path, err := paths.Path(in.Ino)
		if err != nil {
			return nil, err
		}
		described = append(described, DamagedFile{in.Ino, path.String(), in.BadBlocks, in.InRepos() || in.ReliesOnOutside()})
	}
	return described, nil
}
