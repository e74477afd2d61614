// Package erasure stores objects as Reed-Solomon stripes across folders.
// docs/format-objects.md gives the bytes.
//
// # Layout
//
// A component is one folder of the path template, named by pod, block and cap.
// The N+E components of one pod and cap are a group. A hash of an object's id
// picks its group, its scatter folder, and the block that gets piece 0. Each
// piece is one file: a checksummed cell for each stripe, then a trailer that
// describes the whole object.
//
// The components made from one template are a set. A new path starts a new set
// unless the marked folders moved there. Each mark lists every set, and every
// shape that each has had, so old objects stay in sight of List and Health.
//
// # Writing
//
// Pieces are written under temporary names, synced, and renamed; then their
// folders are synced. A component is written only through a directory handle
// in which its mark was found, so the empty mount point of an absent disk gets
// nothing. Reads need no mark: each checksum covers the archive id.
//
// # Failure
//
// A system call on a dead mount cannot be cancelled. So every one runs on a
// goroutine that the caller can abandon, and a component admits a fixed number
// of those. A stripe is read in two parallel rounds at most, and a write drops
// a piece at its first timeout, so a hang holds a call up for less than 15 seconds.
//
// A group that fails a write is passed over for a minute, if there is another.
// If there is none, objects are written without the pieces of the failed
// components, down to min_parity, and a Repair adds those later.
//
// A Put or a Read holds two stripes in memory, of about 6 MiB each at most.
package erasure

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Repo is an erasure repo. It implements repo.Repo.
type Repo struct {
	name   string
	layout config.Erasure
	self   repo.Identity

	faults Faults // may be nil
	limits limits
	cell   int // bytes of payload in a full cell of a new object

	catalog atomic.Pointer[catalog] // from the last survey that found a mark
	folders sync.Map                // path to *folder
	refused sync.Map                // [pod, cap] to the time.Time of its last failed write
	codecs  sync.Map                // [N, E] to reedsolomon.Encoder
}

// limits are how long a component may take over one step.
type limits struct {
	read, write time.Duration
	brief       time.Duration // for steps that a call can do without
}

// Open opens a repo without changing it. Failed components do not stop it, nor
// does another owner; folders that all belong to another archive do.
func Open(ctx context.Context, cfg config.Repo, self repo.Identity) (*Repo, error) {
	return OpenWithFaults(ctx, cfg, self, nil)
}

// OpenWithFaults is Open, for a test.
func OpenWithFaults(ctx context.Context, cfg config.Repo, self repo.Identity, faults Faults) (*Repo, error) {
	r := newRepo(cfg, self)
	r.faults = faults
	found, marks := r.survey(ctx)
	if found == nil {
		for _, m := range marks {
			if errors.Is(m.err, repo.ErrForeign) {
				return nil, r.wrap(m.failure())
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return r, nil
}

func newRepo(cfg config.Repo, self repo.Identity) *Repo {
	return &Repo{
		name:   cfg.Name,
		layout: cfg.Erasure,
		self:   self,
		limits: limits{read: 5 * time.Second, write: 12 * time.Second, brief: 2 * time.Second},
		cell:   cellFor(cfg.Erasure.Data + cfg.Erasure.Parity),
	}
}

func (r *Repo) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("repo %s: %w", r.name, err)
}

// object is one Put's pieces, and where they are now.
type object struct {
	placement
	archive [16]byte
	id      repo.ID
	sites   []site // by piece
}

// locate finds the folders of a placement, following a set that has moved.
func (r *Repo) locate(ctx context.Context, id repo.ID, p placement) *object {
	c := r.catalog.Load()
	if _, known := c.find(p.set); !known {
		ctx, cancel := context.WithTimeout(ctx, r.limits.brief)
		defer cancel()
		c, _ = r.survey(ctx)
	}
	return &object{placement: p, archive: r.self.Archive, id: id, sites: r.sitesOf(c, p)}
}

// sitesOf gives the folders of a placement, by piece. The catalog may be nil.
func (r *Repo) sitesOf(c *catalog, p placement) []site {
	set, known := c.find(p.set)
	if !known {
		set = folderSet{ID: p.set, Root: p.root}
	}
	sites := make([]site, p.pieces())
	for piece := range sites {
		sites[piece] = r.site(set, config.Component{Pod: p.pod, Cap: p.cap, Block: (p.first + piece) % p.pieces()})
	}
	return sites
}

// open finds a readable object.
func (r *Repo) open(ctx context.Context, id repo.ID, at repo.Placement) (*object, error) {
	p, err := decodePlacement(at)
	if err != nil || p.codec != codecCauchy {
		return nil, fmt.Errorf("object %s: %w", id, repo.ErrPlacement)
	}
	return r.locate(ctx, id, p), nil
}

// Formats returns the magic of a piece, and the version of a mark.
func Formats() (piece string, mark int) { return pieceMagic, markVersion }
