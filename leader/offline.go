package leader

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/auditlog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Takeover declares that every node of a volume is off, so that any host or
// etcd cluster may coordinate it next. It refuses a volume that is in use.
// The commit that does so also records it in the audit log, if the volume has one.
func Takeover(ctx context.Context, o Options) error {
	busy, err := o.Volume.InUse()
	if err != nil {
		return err
	}
	if busy {
		return errors.New("the volume is in use; stop all its nodes first")
	}
	n := claimant{Options: o, allOff: true}
	if o.Volume.Super.Features.Has(format.FeatureAudit) {
		n.record = &format.AuditEntry{Act: "takeover"}
	}
	c, err := n.takeOver(ctx)
	if err != nil {
		return err
	}
	c.space.markAllGone()
	c.mustCommit = true
	return errors.Join(c.commit(), c.slot.release())
}

// FinishUpgrade follows the turning on of a volume's features, of which added were off. It gives the
// leader's tree its index if that has none, and returns added with that feature. The index takes one commit,
// so a power cut leaves either layout whole. If there is anything to finish, the audit log gets an entry
// before, and another after. The caller makes sure that no node is running.
func FinishUpgrade(ctx context.Context, v *volume.Volume, added format.Features) (format.Features, error) {
	if err := v.Super.Features.Require(format.FeatureIndexedTree | format.FeatureAudit); err != nil {
		return added, err
	}
	last, err := v.LastCommit()
	if err != nil {
		return added, err
	}
	state, err := volume.Load(btree.NewReader(v.Meta, v.ID, treeCacheBlocks), last)
	if err != nil || state.Indexed() && added == 0 {
		return added, err
	}
	o, err := offlineOptions(v)
	if err != nil {
		return added, err
	}
	defer o.Coordinator.Close()
	o.Coordinator = standIn{o.Coordinator, last.Coordinator}
	c, err := claimant{Options: o, record: &format.AuditEntry{Act: "upgrade", Outcome: format.AuditBegun}}.takeOver(ctx)
	if err != nil {
		return added, err
	}
	if !state.Indexed() {
		added |= format.FeatureIndexedTree
		c.state.BuildIndex()
	}
	c.mustCommit = true
	err = c.log.record(format.AuditEntry{Act: "upgrade", Of: c.log.recorded, Summary: "turned on " + added.String()})
	if err == nil {
		err = c.commit()
	}
	if err == nil {
		// A new leader reads the nodes that were written last, so those should be few.
		c.unflushed = true
		err = c.makeDurable()
	}
	return added, errors.Join(err, c.slot.release())
}

// record adds an entry of the audit log to the open batch, which must get a commit block. It
// goes without the log's lock, and so is only for a leader that serves nobody.
func (l *commitLog) record(e format.AuditEntry) error {
	items, number, err := auditlog.Offline(e, l.get)
	l.items, l.recorded = l.items.Append(items), number
	return err
}

// A standIn goes by the name of the volume's coordinator, so that its commits leave that on record.
type standIn struct {
	election.Coordinator
	id string
}

func (s standIn) ID() string { return s.id }

// offlineOptions are those of a leader that serves nobody. The caller closes their Coordinator.
func offlineOptions(v *volume.Volume) (Options, error) {
	self, err := process.Self()
	if err != nil {
		return Options{}, err
	}
	return Options{Volume: v, Coordinator: election.NewLocal().Join(), Process: self, Nonce: rand.Uint64()}, nil
}

// A Repair is a corrected state of a volume, worked out while no node was running.
type Repair struct {
	// Volume is open for writing.
	Volume *volume.Volume
	// State was loaded from the current commit, and may have been changed since. It has the log's items in a segment.
	State *volume.State
	// Write runs under the claim. It may write to space that it takes from State.Free.
	Write func() error
	// Freed is metadata space that the current commit uses, and State does not.
	Freed []blockdev.Extent
}

// CommitRepair makes a repair current, in one commit under a term of its own.
// Like Takeover it declares that every node is off; the caller makes sure of that.
func CommitRepair(ctx context.Context, r Repair) error {
	o, err := offlineOptions(r.Volume)
	if err != nil {
		return err
	}
	n := claimant{Options: o, allOff: true}
	defer n.Coordinator.Close()
	s, err := n.reserveSlot(ctx)
	if err != nil {
		return err
	}
	return errors.Join(n.commitRepair(s, r), s.release())
}

// commitRepair differs from adopt in that it writes no tree before the repair is applied.
// On a damaged volume, what the old tree records as free may be in use.
func (n claimant) commitRepair(s *slot, r Repair) error {
	if err := s.writeClaim(nil); err != nil {
		return err
	}
	commits, last, err := n.readCommits()
	if err != nil {
		return err
	}
	logged, _, err := n.Volume.ReadLog(last)
	if err != nil && !errors.Is(err, volume.ErrLogGap) {
		return err
	}
	if logged.After(&r.State.Commit) {
		return errors.New("a node has changed the volume meanwhile; stop all its nodes first")
	}
	if err := s.copyLastCommit(commits, &last); err != nil {
		return err
	}
	c, err := newCommitter(n.Options, s, r.State)
	if err != nil {
		return err
	}
	c.space.markAllGone()
	c.space.reclaim()
	if err := r.Write(); err != nil {
		return err
	}
	// This space is freed only now, so that Write cannot take it. A crash before the
	// commit must leave the current one intact.
	c.space.free(format.Meta, r.Freed)
	r.State.Commit.Term = s.claim.Term
	c.unflushed = true
	return c.makeDurable()
}
