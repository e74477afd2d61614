package check

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An archiveIndexCheck verifies what format.FeatureArchiveIndex adds: the live share in each object's
// record, the lists of objects, the totals of each repo, and the last names of what has been deleted.
// It takes part in both scans of the crossCheck whose sums it shares.
type archiveIndexCheck struct {
	draft    *draft.Draft
	findings *findings
	sums     *impliedSums

	enabled  bool
	progress format.IndexProgress
	// object is the record whose references are being visited, and live is what they add up to so far.
	object    format.Object
	live      format.LiveShare
	lastEntry uint32
	// recorded and counted are the totals of each repo.
	recorded, counted map[string]format.ObjectTotals
}

func newArchiveIndexCheck(d *draft.Draft, found *findings, sums *impliedSums) *archiveIndexCheck {
	c := &archiveIndexCheck{
		draft: d, findings: found, sums: sums, enabled: d.Super.Features.Has(format.FeatureArchiveIndex),
		recorded: map[string]format.ObjectTotals{}, counted: map[string]format.ObjectTotals{},
	}
	value, _ := d.Get(format.ItemIndexProgress.Key())
	if progress, err := format.ParseIndexProgress(value); err == nil && c.enabled {
		c.progress = progress
	}
	return c
}

func isArchiveIndexItem(k format.Key) bool {
	if k.Zone == format.ZoneVolume {
		item := format.VolumeItem(k.ID)
		return item == format.ItemIndexProgress || item.IsTotals()
	}
	return k.Zone == format.ZoneObjectIndex || k.Zone == format.ZoneTrashNames
}

func (c *archiveIndexCheck) visit(k format.Key, value []byte) {
	if k.Zone != format.ZoneObject || k.ID != c.object.ID.Key().ID {
		c.finishObject()
	}
	switch {
	case !c.enabled && isArchiveIndexItem(k):
		if !c.sums.auditing {
			c.fault(atVolume("item %s needs the feature %s, which the volume lacks", k, format.FeatureArchiveIndex), "drop it", func() { c.draft.Drop(k) })
		}
	case k.Zone == format.ZoneObject:
		c.visitObjectItem(k, value)
	case !c.enabled:
	case k.Zone == format.ZoneVolume && format.VolumeItem(k.ID).IsTotals():
		if share, err := format.ParseTotalsShare(k, value); err == nil && !c.sums.auditing {
			c.recorded[share.Repo] = c.recorded[share.Repo].Plus(share.ObjectTotals)
		}
	case k.Zone == format.ZoneInode && k.Type == format.TypeTrash:
		c.visitTrashed(k, value)
	case k.Zone == format.ZoneDeletedDir:
		if d, err := format.ParseDeletion(value); err == nil {
			c.wantName(c.draft.Super.NameKey.DeletedNameKey(format.Ino(k.ID), d), k)
		}
	case k.Zone == format.ZoneObjectIndex && c.sums.have(k, digest{}):
		c.auditListed(k)
	case k.Zone == format.ZoneTrashNames && c.sums.have(k, digest{}):
		c.auditName(k)
	}
}

func (c *archiveIndexCheck) fault(p Problem, action string, apply func()) {
	c.findings.fault(stageArchiveIndex, p, action, apply)
}

func (c *archiveIndexCheck) visitObjectItem(k format.Key, value []byte) {
	switch k.Type {
	case format.TypeObject:
		if obj, err := format.ParseObject(k, bytes.Clone(value)); err == nil {
			c.object = obj
		}
	case format.TypeRef:
		ref, err := format.ParseRef(k, value)
		if err == nil && c.object.Repo != "" && (c.live.Entries == 0 || ref.Entry != c.lastEntry) {
			c.live.Entries++
			c.live.Bytes += ref.Bytes
			c.lastEntry = ref.Entry
		}
	}
}

// finishObject follows the last item of an object, if there was one.
func (c *archiveIndexCheck) finishObject() {
	if c.object.Repo == "" {
		return
	}
	obj, live := c.object, c.live
	c.object, c.live = format.Object{}, format.LiveShare{}
	if !c.sums.auditing {
		c.checkRecord(obj, live)
		c.counted[obj.Repo] = c.counted[obj.Repo].Plus(obj.IndexedTotals())
	}
	for _, k := range obj.IndexKeys() {
		if c.enabled && c.sums.want(k, digest{}) && !c.draft.Has(k) {
			c.fault(atVolume("object %s is missing from the index of repo %s", obj.ID, obj.Repo), "index it", func() { c.draft.Put(k, nil) })
		}
	}
}

// checkRecord compares a record with its references. The index and the totals follow from the record, in a later round.
func (c *archiveIndexCheck) checkRecord(obj format.Object, live format.LiveShare) {
	var fault string
	switch {
	case obj.Indexed && !c.enabled:
		fault = fmt.Sprintf("is marked as indexed, but the volume lacks the feature %s", format.FeatureArchiveIndex)
		live = format.LiveShare{}
	case !obj.Indexed && c.progress.Covers(obj.ID.Key()):
		fault = "has not been indexed"
	case obj.Indexed && (obj.Live.Entries != live.Entries || obj.Live.Bytes != live.Bytes):
		fault = fmt.Sprintf("is recorded with %d live entries of %d bytes, but has %d of %d", obj.Live.Entries, obj.Live.Bytes, live.Entries, live.Bytes)
	default:
		return
	}
	obj.Indexed, obj.Live = c.enabled, live
	c.findings.fault(stageLiveShares, atVolume("object %s %s", obj.ID, fault), "correct its record", func() { c.draft.Put(obj.ID.Key(), obj.Encode()) })
}

func (c *archiveIndexCheck) auditListed(k format.Key) {
	record := format.ListedObjectKey(k)
	value, _ := c.draft.Get(record)
	if obj, err := format.ParseObject(record, value); err != nil || !slices.Contains(obj.IndexKeys(), k) {
		c.fault(atVolume("the index of objects has a stray entry for object %016x…", k.B), "drop the entry", func() { c.draft.Drop(k) })
	}
}

func (c *archiveIndexCheck) visitTrashed(k format.Key, value []byte) {
	t, err := format.ParseTrashed(k, value)
	if err != nil {
		return
	}
	for _, name := range c.draft.Super.NameKey.TrashedNameKeys(format.Ino(k.ID), &t) {
		c.wantName(name, t.IndexKey(format.Ino(k.ID)))
	}
}

// wantName expects a key of ZoneTrashNames, unless the building of the index has yet to reach its source.
func (c *archiveIndexCheck) wantName(k, source format.Key) {
	if c.sums.want(k, digest{}) && c.progress.Covers(source) && !c.draft.Has(k) {
		c.fault(atInode(format.Ino(k.B), "its last name is missing from the index of deleted names"), "index it", func() { c.draft.Put(k, nil) })
	}
}

func (c *archiveIndexCheck) auditName(k format.Key) {
	ino, names := format.Ino(k.B), &c.draft.Super.NameKey
	value, _ := c.draft.Get(format.DeletedDirKey(ino))
	d, err := format.ParseDeletion(value)
	implied := err == nil && names.DeletedNameKey(ino, d) == k
	c.draft.Scan(format.TrashKey(ino, 0), func(record format.Key, value []byte) bool {
		t, err := format.ParseTrashed(record, value)
		implied = implied || err == nil && slices.Contains(names.TrashedNameKeys(ino, &t), k)
		return !implied
	})
	if !implied {
		c.fault(atInode(ino, "the index of deleted names has a stray entry for it"), "drop the entry", func() { c.draft.Drop(k) })
	}
}

// checkTotals follows the first scan.
func (c *archiveIndexCheck) checkTotals() {
	c.finishObject()
	names := slices.Concat(slices.Collect(maps.Keys(c.recorded)), slices.Collect(maps.Keys(c.counted)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		got, want := c.recorded[name], c.counted[name]
		if c.enabled && got != want {
			c.fault(atVolume("repo %s has the totals %+v, and should have %+v", name, got, want), "correct them", func() { c.setTotals(name, want) })
		}
	}
}

// setTotals replaces a repo's shares with one.
func (c *archiveIndexCheck) setTotals(repo string, totals format.ObjectTotals) {
	for m := range format.MemberID(format.TotalsShares) {
		if k := format.TotalsItem(m).RepoKey(repo); c.draft.Has(k) {
			c.draft.Drop(k)
		}
	}
	c.draft.Put(format.TotalsItem(0).RepoKey(repo), format.TotalsShare{Repo: repo, ObjectTotals: totals}.Encode())
}
