package changes

import (
	"context"
	"math"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxSpared bounds the bytes of the newest records that never expire early. With
	// them, a volume that is full of files does not take every cursor with it.
	maxSpared = 2 << 20
	// maxSurplus bounds the bytes of records that one plan looks at beyond those.
	maxSurplus = 8 << 20
)

// metaPressure is how badly the metadata region needs space.
type metaPressure struct {
	// short is from an eighth of the region above its reserve, and full from a sixty-fourth.
	short, full bool
	// bytes is the region's size, and spared is how many bytes of the newest records stay.
	bytes, spared uint64
}

// IsMetaShort reports whether the metadata region is short of space, and returns its size.
func IsMetaShort(ctx context.Context, store *inode.Store) (short bool, bytes uint64, err error) {
	p, err := NewExpirer(store).metaPressure(ctx)
	return p.short, p.bytes, err
}

func (e *Expirer) metaPressure(ctx context.Context) (metaPressure, error) {
	meta, _, err := e.store.Node.Usage(ctx)
	total := meta.GetTotal()
	available := meta.GetFree() - min(meta.GetFree(), leaderpb.MetaReserve(total))
	bytes := total * blockdev.BlockSize
	return metaPressure{short: available < total/8, full: available < total/64, bytes: bytes, spared: min(bytes/64, maxSpared)}, err
}

// retention is what keeps records from expiring. Each position is the last that may go.
type retention struct {
	keep                 time.Duration
	agent, backup, trash format.Position
	// repo is the one whose metadata backup is furthest behind.
	repo string
}

var noLimit = endOf(math.MaxUint64)

func readRetention(snap node.Snapshot) (h retention, err error) {
	cfg, err := inode.ReadConfig(snap)
	if err != nil {
		return h, err
	}
	h = retention{keep: cfg.Index.KeepDeletions, agent: noLimit, backup: noLimit, trash: noLimit}
	expiry, err := inode.ReadExpiry(snap)
	if err != nil {
		return h, err
	}
	kept := format.Key{Zone: format.ZoneTrash, ID: uint64(expiry.Before)}
	trash, err := inode.FirstKeys(snap, kept, kept.EndOfZone(), 1)
	if err != nil {
		return h, err
	}
	if len(trash) > 0 {
		h.trash = endOf(format.Seq(trash[0].ID))
	}
	agent, err := inode.ReadAgentCursor(snap)
	if err != nil {
		return h, err
	}
	if agent.Position != (format.Position{}) || len(cfg.Repos) > 0 {
		h.agent = agent.Position
	}
	for _, r := range cfg.Repos {
		if err := h.addBackup(snap, r.Name, agent); err != nil {
			return h, err
		}
	}
	return h, nil
}

// addBackup holds the records that the chains of a repo's metadata backup have yet to read.
func (h *retention) addBackup(snap node.Snapshot, repo string, agent format.AgentCursor) error {
	value, found, err := snap.Get(format.ItemMetadataBackups.RepoKey(repo))
	if err != nil || !found {
		return err
	}
	j, err := format.ParseMetadataBackup(value)
	if err != nil {
		return err
	}
	for _, c := range []format.BackupChain{j.Current, j.Next} {
		goesOn := c.First != format.ObjectID{} && !c.Broken && c.Round == agent.Round
		if read := later(c.Position, endOf(c.Began)); goesOn && read.Less(h.backup) {
			h.backup, h.repo = read, repo
		}
	}
	return nil
}

// early returns the last position that may expire early. A full region does not wait for a
// metadata backup: that then finds its cursor expired, and is stored afresh, whole.
func (h *retention) early(p metaPressure) format.Position {
	if p.full {
		return h.agent
	}
	return earlier(h.agent, h.backup)
}

// A surplus is the oldest records, from first to last, that leave enough newer ones. It is empty if they are zero.
type surplus struct{ first, last format.Position }

func findSurplus(snap node.Snapshot, expired format.Position, p metaPressure) (s surplus, err error) {
	type record struct {
		at    format.Position
		bytes uint64
	}
	var newest []record
	var newestBytes, surplusBytes uint64
	err = scanDeletions(snap, expired, func(c Change, bytes uint64) bool {
		newest = append(newest, record{c.Cursor.Position, bytes})
		newestBytes += bytes
		for newestBytes > p.spared {
			oldest := newest[0]
			newest = newest[1:]
			if surplusBytes == 0 {
				s.first = oldest.at
			}
			s.last = oldest.at
			newestBytes -= oldest.bytes
			surplusBytes += oldest.bytes
		}
		return surplusBytes < maxSurplus
	})
	return s, err
}

// MetaLeftovers is what deleted files still take of a metadata region that is short.
type MetaLeftovers struct {
	// Deletions is set if there are records of deletions that are due to expire early.
	Deletions bool
	// They may be waiting for the agent, or else for the metadata backup in a repo.
	AwaitAgent bool
	AwaitRepo  string
	// Trash is set if the trash has entries.
	Trash bool
}

// MetaLeftovers reads the last commit, and so waits for no lock. It is zero unless the region is short.
func (e *Expirer) MetaLeftovers(ctx context.Context) (l MetaLeftovers, err error) {
	pressure, err := e.metaPressure(ctx)
	if err != nil || !pressure.short {
		return l, err
	}
	err = e.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		l, err = findLeftovers(snap, pressure)
		return err
	})
	return l, err
}

func findLeftovers(snap node.Snapshot, p metaPressure) (l MetaLeftovers, err error) {
	first := format.Key{Zone: format.ZoneTrash}
	trash, err := inode.FirstKeys(snap, first, first.EndOfZone(), 1)
	if err != nil {
		return l, err
	}
	l.Trash = len(trash) > 0
	h, err := readRetention(snap)
	if err != nil {
		return l, err
	}
	expired, err := inode.ReadPosition(snap, format.ItemExpired)
	if err != nil {
		return l, err
	}
	s, err := findSurplus(snap, expired, p)
	if err != nil || s == (surplus{}) {
		return l, err
	}
	l.Deletions = true
	l.AwaitAgent = h.agent.Less(s.first)
	if !l.AwaitAgent && h.early(p).Less(s.first) {
		l.AwaitRepo = h.repo
	}
	return l, nil
}

// MakeRoom is for an operation that the metadata region has refused.
func (e *Expirer) MakeRoom(ctx context.Context) {
	if pressure, err := e.metaPressure(ctx); err == nil && pressure.short {
		_ = e.Expire(ctx) // the leader's sweep meets the same error, and logs it
	}
}
