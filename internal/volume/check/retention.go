package check

import (
	"maps"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A retentionCheck verifies the volume's clock, and the count that each directory has of the retained
// and held files below it. It remembers only such directories. None of its fixes ends a retention or a hold.
type retentionCheck struct {
	draft    *draft.Draft
	findings *findings
	fixer    *draft.Fixer
	counters *counterCheck

	// frozen is the last inode seen, if that is retained or held.
	frozen format.Ino
	// recorded and counted are the Retention.Entries of directories, where those are not 0.
	recorded, counted map[format.Ino]uint64
	needsClock        bool
	hasClock          bool
}

func newRetentionCheck(d *draft.Draft, found *findings, fix *draft.Fixer, counters *counterCheck) *retentionCheck {
	return &retentionCheck{
		draft: d, findings: found, fixer: fix, counters: counters,
		recorded: map[format.Ino]uint64{}, counted: map[format.Ino]uint64{},
	}
}

func isRetentionItem(k format.Key) bool {
	return k.Zone == format.ZoneVolume && format.ItemClock <= format.VolumeItem(k.ID) && format.VolumeItem(k.ID) <= format.ItemRetainTasks
}

func parseRetentionItem(k format.Key, value []byte) (err error) {
	switch k {
	case format.ItemClock.Key():
		_, err = format.ParseVolumeClock(value)
	case format.ItemSeqMarks.Key():
		_, err = format.ParseSeqMarks(value)
	case format.RetainCursorKey(format.NamespaceID(k.A)):
		_, err = format.ParseRetainCursor(value)
	case format.RetainTaskKey(format.NamespaceID(k.A), k.B):
		_, err = format.ParseRetainTask(value)
	default:
		err = errStrayKey
	}
	return err
}

func (c *retentionCheck) visit(k format.Key, value []byte) {
	switch ino := format.Ino(k.ID); {
	case k.Zone == format.ZoneVolume:
		c.visitVolumeItem(k, value)
	case k == draft.InodeKey(ino):
		if in, err := format.ParseInode(value); err == nil && in.Retention != (format.Retention{}) {
			c.visitInode(ino, &in)
		}
	case k.Zone == format.ZoneInode && k.Type == format.TypeBackref && ino == c.frozen:
		c.countEntry(draft.LinkOf(k).Dir)
	}
}

// visitVolumeItem leaves what does not decode to inodeCheck.
func (c *retentionCheck) visitVolumeItem(k format.Key, value []byte) {
	switch format.VolumeItem(k.ID) {
	case format.ItemClock:
		clock, err := format.ParseVolumeClock(value)
		c.hasClock = c.hasClock || k == format.ItemClock.Key() && err == nil && clock.Started()
	case format.ItemSeqMarks:
		c.needsClock = true
		if marks, err := format.ParseSeqMarks(value); err == nil && len(marks) > 0 {
			c.counters.checkSeq(0, marks[len(marks)-1].Seq)
		}
	case format.ItemRetainTasks:
		if cursor, err := format.ParseRetainCursor(value); err == nil && k.Type == 0 {
			c.counters.checkSeq(0, cursor.Seq)
		}
	case format.ItemLimits:
		l, _ := format.ParseLimits(value)
		c.needsClock = c.needsClock || slices.ContainsFunc(l.Namespaces, func(ns format.Namespace) bool { return ns.Retain != 0 })
	}
}

func (c *retentionCheck) visitInode(ino format.Ino, in *format.Inode) {
	c.needsClock = true
	var fitting format.Retention
	switch in.Type() {
	case format.Directory:
		fitting.Entries = in.Retention.Entries
		c.recorded[ino] = fitting.Entries
	case format.Regular:
		fitting = in.Retention
		fitting.Entries = 0
	}
	if fitting.Frozen() {
		c.frozen = ino
	}
	if fitting != in.Retention {
		c.setRetention(atInode(ino, "it has fields of retention that do not fit a %s", in.Type()), "clear them", func(r *format.Retention) { *r = fitting })
	}
}

// countEntry counts a fixed entry of a directory. The first makes the directory one too.
func (c *retentionCheck) countEntry(dir format.Ino) {
	for {
		c.counted[dir]++
		if c.counted[dir] > 1 || dir == format.RootIno {
			return
		}
		l, named := c.draft.FirstLink(dir)
		if !named {
			return
		}
		dir = l.Dir
	}
}

func (c *retentionCheck) setRetention(p Problem, action string, change func(*format.Retention)) {
	c.findings.fault(stageRetention, p, action, func() {
		c.fixer.Update(p.Ino, func(in *format.Inode) { change(&in.Retention) })
	})
}

func (c *retentionCheck) finish() {
	dirs := slices.AppendSeq(slices.Collect(maps.Keys(c.recorded)), maps.Keys(c.counted))
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		if has, want := c.recorded[dir], c.counted[dir]; has != want {
			p := atInode(dir, "it counts %d entries that are retained or held, or lead to such files, and has %d", has, want)
			c.setRetention(p, "correct the count", func(r *format.Retention) { r.Entries = want })
		}
	}
	switch {
	case (c.needsClock || c.hasClock) && !c.draft.Super.Features.Has(format.FeatureRetention):
		c.findings.beyondRepair(atVolume("it uses retention, but lacks that feature; run scoutctl upgrade"))
	case c.needsClock && !c.hasClock:
		c.findings.fault(stageRetention, atVolume("it uses retention, but its clock is missing").lost(), "start the clock again from the last change", c.restartClock)
	}
}

// restartClock trusts neither this host's clock nor the sequence numbers alone, since either may be ahead.
func (c *retentionCheck) restartClock() {
	lastChange := format.VolumeTime(c.draft.State.Commit.LastSeq / format.Seq(time.Millisecond))
	now := format.VolumeTimeOf(time.Now())
	clock := format.VolumeClock{ClockReading: format.ClockReading{Time: min(now, lastChange), Wall: now}}
	text, _ := c.draft.Get(format.ItemConfig.Key())
	if cfg, err := config.Parse(text); err == nil {
		clock.Keep = cfg.Trash.Keep
	}
	c.draft.Put(format.ItemClock.Key(), clock.Encode())
}

// restoreRetention deals with a stray entry of TraitRetention that protects a file more than its inode does. It may
// be all that is left of a retention or a hold, if the inode was lost or is an older one. It reports whether it was such.
func (c *crossCheck) restoreRetention(k format.Key, in *format.Inode) bool {
	listed, next := format.RetentionOfClass(k.A), in.Retention
	next.Held = next.Held || listed.Held
	if listed.Retained {
		next.Retained, next.Until = true, max(next.Until, listed.Until)
	}
	if format.Trait(k.ID) != format.TraitRetention || in.Type() != format.Regular || in.Nlink == 0 || next == in.Retention {
		return false
	}
	ino := format.Ino(k.B)
	c.findings.fault(stageRetention, atInode(ino, "the index of traits has a retention or a hold that the inode lacks"), "give it to the inode", func() {
		c.fixer.Update(ino, func(in *format.Inode) { in.Retention = next })
	})
	return true
}
