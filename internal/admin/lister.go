package admin

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A lister answers with attributes.
type lister struct {
	*walk
	recursive bool
	entries   bool // a directory stands for its entries, and no file is explained

	// page is the answers that wait, to share one look at the catalogue and one at the backlog.
	page []described
}

type described struct {
	item
	attributes *controlpb.Attributes
}

func (l *lister) apply(it item) error {
	if it.Type() != format.Directory || !l.entries {
		if err := l.describe(it); err != nil {
			return err
		}
	}
	if it.Type() == format.Directory && (l.entries || l.recursive) {
		return l.descend(it, l.recursive, l.describe)
	}
	return nil
}

func attributesOf(it *inode.Attr) *controlpb.Attributes {
	return &controlpb.Attributes{
		Ino: uint64(it.Ino), Type: it.Type().String(), Mode: it.Mode &^ syscall.S_IFMT, Uid: it.UID, Gid: it.GID, Size: it.Size,
		Mtime: timestamppb.New(it.Mtime), State: string(it.State()),
		DataVersion: uint64(it.DataVersion), OnlineBytes: it.OnlineBytes, OfflineBytes: it.OfflineBytes, Pinned: it.Pinned,
		Immutable: it.Protection&format.FlagImmutable != 0, AppendOnly: it.Protection&format.FlagAppend != 0,
		Retained: it.Retention.Retained, RetainedUntil: retainedUntil(it.Retention), Held: it.Retention.Held, RetainedBelow: it.Retention.Entries > 0,
	}
}

func (l *lister) describe(it item) error {
	a := attributesOf(&it.Attr)
	if it.Type() == format.Regular {
		copies, err := l.member.Catalog.Copies.Of(l.ctx, it.Ino)
		if err != nil {
			return l.fail(it, err)
		}
		for _, c := range copies {
			a.Copies = append(a.Copies, c.Repo)
		}
		slices.Sort(a.Copies) // they come in the order in which they were begun, which is chance
	}
	if it.Type() == format.Regular && !l.entries {
		if err := l.addFixity(&it, a); err != nil {
			return l.fail(it, err)
		}
	}
	l.page = append(l.page, described{it, a})
	if len(l.page) < listPage {
		return nil
	}
	return l.finish()
}

// addFixity leaves out the sums of a file that the caller may not read, since they tell of its contents.
func (l *lister) addFixity(it *item, a *controlpb.Attributes) error {
	stored, err := l.member.Catalog.Copies.Fixity(l.ctx, format.Label{Ino: it.Ino, Version: it.DataVersion})
	if errors.Is(err, inode.ErrVersionMoved) {
		return nil
	}
	a.Verified = rpc.Timestamp(stored.Verified)
	if err != nil || stored.Sums == "" {
		return err
	}
	err = l.session.Permitted(l.ctx, it.Ino, inode.MayRead)
	if errors.Is(err, syscall.EACCES) {
		return nil
	}
	a.Sums = stored.Sums.ByName()
	return err
}

// finish completes the answers that wait, and sends them.
func (l *lister) finish() error {
	if err := l.addDamage(); err != nil {
		return err
	}
	if err := l.addPolicies(); err != nil {
		return err
	}
	for _, d := range l.page {
		if err := l.answer(d.item, &controlpb.File{Attributes: d.attributes}); err != nil {
			return err
		}
	}
	l.page = l.page[:0]
	return nil
}

func inosOf(files []described) []format.Ino {
	inos := make([]format.Ino, len(files))
	for i := range files {
		inos[i] = files[i].Ino
	}
	return inos
}

// addDamage says which copies are degraded or lost, and what that and any bad blocks mean for each file.
func (l *lister) addDamage() error {
	files := slices.DeleteFunc(slices.Clone(l.page), func(d described) bool { return len(d.attributes.Copies) == 0 && d.BadBlocks == 0 })
	if len(files) == 0 {
		return nil
	}
	found, err := l.member.Catalog.Copies.Assess(l.ctx, inosOf(files))
	if err != nil {
		return err
	}
	for i, d := range files {
		if found[i].Version != d.DataVersion {
			continue
		}
		a := d.attributes
		a.DegradedCopies, a.LostCopies, a.Damage = found[i].Degraded, found[i].Lost, string(found[i].Damage)
	}
	return nil
}

// addPolicies adds what the rules say of the regular files.
func (l *lister) addPolicies() error {
	if l.entries || len(l.page) == 0 {
		return nil
	}
	files, err := l.member.Catalog.Backlog.DescribeWithTasks(l.ctx, inosOf(l.page))
	if err != nil {
		return err
	}
	status, err := l.member.Cluster.Status(l.ctx)
	if err != nil {
		return err
	}
	for i, d := range l.page {
		if d.Type() == format.Regular && !files[i].Deleted {
			d.attributes.Policy = explain(&files[i], len(status.Agents()) > 0, time.Now())
		}
	}
	return nil
}

func explain(file *backlog.InodeInfo, agentRuns bool, now time.Time) *controlpb.Policy {
	p := &controlpb.Policy{}
	if r := file.Rule; r != nil {
		p.Rule, p.Repos, p.Delay = new(uint32(r.Number)), r.Copies, durationpb.New(r.ArchiveAfter)
	}
	w, waits := file.PendingCopy(now)
	if waits {
		p.Due, p.Tries, p.LastError = dueTime(w.Due), w.Tries, w.Cause
	}
	switch {
	case !waits && len(file.Copies) > 0:
	case !waits && file.Rule == nil:
		p.Waiting = controlpb.Policy_NO_RULE
	case !waits && file.Rule.Number == 0:
		p.Waiting = controlpb.Policy_NO_REPO
	case !waits:
		p.Waiting = controlpb.Policy_NEVER
	case w.Cancelled:
		p.Waiting = controlpb.Policy_CANCELLED
	case !agentRuns:
		p.Waiting = controlpb.Policy_NO_AGENT
	case w.Cause != "":
		p.Waiting = controlpb.Policy_ERROR
	case w.Due.After(now):
		p.Waiting = controlpb.Policy_DELAY
	default:
		p.Waiting = controlpb.Policy_QUEUED
	}
	return p
}

// dueTime is to the millisecond, as the backlog stores it. A time that is not after 1970 means that there is none.
func dueTime(t time.Time) *timestamppb.Timestamp {
	if t.UnixMilli() <= 0 {
		return nil
	}
	return timestamppb.New(t.Truncate(time.Millisecond))
}
