package check

import (
	"bytes"
	"hash/maphash"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
)

// parseArchiveItem decodes an item of ZoneVolume, ZoneObject, ZoneHeat or the indexes of the archive.
func parseArchiveItem(k format.Key, value []byte) (err error) {
	switch item := format.VolumeItem(k.ID); {
	case k.Zone == format.ZoneHeat:
		_, err = format.ParseHeat(value)
	case k.Zone.IsIndex():
	case k.Zone == format.ZoneObject && k.Type == format.TypeObject:
		_, err = format.ParseObject(k, value)
	case k.Zone == format.ZoneObject && k.Type == format.TypeRef:
		_, err = format.ParseRef(k, value)
	case k.Zone == format.ZoneObject:
		err = errUnknown
	case item.IsStaging():
		err = format.CheckStaging(k, value)
	case item == format.ItemExpired:
		_, err = format.ParsePosition(value)
	case item == format.ItemAgent:
		_, err = format.ParseAgentCursor(value)
	case item == format.ItemArchiveOwner:
		_, err = format.ParseArchiveOwner(value)
	case item == format.ItemMetadataBackups:
		_, err = format.ParseMetadataBackup(value)
	case k == format.ItemIndexProgress.Key():
		_, err = format.ParseIndexProgress(value)
	case k == format.ItemDeviceScrub.Key():
		_, err = format.ParseDeviceScrub(value)
	case k == format.ItemChecksumPass.Key():
		_, err = format.ParseDevicePass(value)
	case item.IsTotals():
		_, err = format.ParseTotalsShare(k, value)
	case item == format.ItemRepoKeys:
		_, err = format.ParseRepoKeys(k, value)
	case item == format.ItemUpkeep:
		_, err = format.ParseUpkeep(k, value)
	case item == format.ItemFolders && k.Type == format.TypeUnmatchedTotal:
		_, err = format.ParseUnmatchedTotal(value)
	case item == format.ItemFolders:
		_, err = format.ParseNumber(value)
	case item == format.ItemRepos:
		var use format.RepoUsage
		if use, err = format.ParseRepoUsage(value); err == nil && use.Key() != k {
			err = format.ErrMalformed
		}
	case item == format.ItemTasks && k.Type == format.TypeTask:
		_, err = format.ParseTask(k, value)
	case item != format.ItemConfig && (item != format.ItemTasks || k.Type != format.TypeDue):
		err = errUnknown
	}
	return err
}

// catalog is what crossCheck keeps of the archive's items.
type catalog struct {
	object format.Object // the last one seen
	// recorded and counted are the totals of each repo.
	recorded, counted map[string]format.RepoUsage
	keys              keyCheck
}

func (c *crossCheck) visitVolumeItem(k format.Key, value []byte) {
	switch item := format.VolumeItem(k.ID); {
	case item == format.ItemRepos:
		if use, err := format.ParseRepoUsage(value); err == nil {
			c.recorded[use.Name] = use
		}
	case item == format.ItemRepoKeys:
		c.keys.visitKeys(k, value)
	case item == format.ItemTasks && k.Type == format.TypeTask:
		if t, err := format.ParseTask(k, value); err == nil && c.sums.want(t.DueKey(), digest{}) && !c.draft.Has(t.DueKey()) {
			c.findings.fault(stageIndexes, atInode(t.Ino, "the agent's task for it is not scheduled"), "schedule it", func() { c.draft.Put(t.DueKey(), nil) })
		}
	case item == format.ItemTasks && k.Type == format.TypeDue && c.sums.have(k, digest{}):
		key := format.TaskKey(format.Ino(k.B))
		stored, ok := c.draft.Get(key)
		if t, err := format.ParseTask(key, stored); !ok || err != nil || t.DueKey() != k {
			c.findings.fault(stageIndexes, atInode(format.Ino(k.B), "the agent's schedule has a stray entry for it"), "drop the entry", func() { c.draft.Drop(k) })
		}
	}
}

func (c *crossCheck) visitObjectItem(k format.Key, value []byte) {
	switch k.Type {
	case format.TypeObject:
		obj, err := format.ParseObject(k, value)
		if err != nil || len(obj.Placement) == 0 {
			return
		}
		c.object = obj
		if !c.sums.auditing {
			c.keys.countObject(&obj)
		}
		if !c.sums.auditing && obj.Counted() {
			use := c.counted[obj.Repo]
			c.counted[obj.Repo] = format.RepoUsage{Objects: use.Objects + 1, Bytes: use.Bytes + obj.Size}
		}
	case format.TypeRef:
		if ref, err := format.ParseRef(k, value); err == nil {
			c.visitRef(k, ref)
		}
	}
}

func (c *crossCheck) visitRef(k format.Key, ref format.Ref) {
	obj := &c.object
	switch {
	case obj.Repo == "" || obj.ID.Key().ID != k.ID:
		if !c.sums.auditing {
			c.findings.fault(stageCatalog, atInode(ref.Ino, "object %016x… has a reference to it, but is not in the catalogue as stored", k.ID),
				"drop the reference", func() { c.draft.Drop(k) })
		}
	case c.sums.have(k, c.refDigest(ref, obj.ID, obj.Repo)) && !c.draft.HasPart(obj.ID, ref):
		held := *obj // it may hold the only copy
		held.Held, held.Placement = true, bytes.Clone(obj.Placement)
		c.findings.fault(stageIndexes, atInode(ref.Ino, "entry %d of object %s in repo %s is no part of any copy of it", ref.Entry, obj.ID, obj.Repo),
			"drop the reference, but hold the object", func() {
				c.draft.Drop(k)
				c.draft.Put(held.ID.Key(), held.Encode())
			})
	}
}

func (c *crossCheck) refDigest(ref format.Ref, id format.ObjectID, repo string) digest {
	seed := c.sums.seed
	return digest{maphash.Comparable(seed, [3]uint64{uint64(ref.Ino), uint64(ref.Version), ref.Bytes}), maphash.Comparable(seed, id), maphash.String(seed, repo)}
}

func (c *crossCheck) visitPart(ino format.Ino, p format.Part) {
	k, want := p.Object.RefKey(p.Entry, ino), p.Ref(ino)
	if !c.sums.want(k, c.refDigest(want, p.Object, p.Repo)) {
		return
	}
	value, _ := c.draft.Get(p.Object.Key())
	obj, objErr := format.ParseObject(p.Object.Key(), value)
	value, _ = c.draft.Get(k)
	ref, err := format.ParseRef(k, value)
	fault := func(text string) Problem {
		return atInode(ino, "its copy of version %d is in object %s of repo %s, %s", p.Version, p.Object, p.Repo, text)
	}
	dropPart := func() { c.draft.Drop(p.Key(ino)) }
	switch same := ref.Version == p.Version; {
	case objErr != nil || obj.ID != p.Object || obj.Repo != p.Repo || len(obj.Placement) == 0:
		c.findings.fault(stageCatalog, fault("which is not in the catalogue as stored").lost(), "forget that part of the copy", dropPart)
	case err == nil && !same && c.draft.HasPart(p.Object, ref):
		c.findings.fault(stageCatalog, fault("whose entry holds another version").lost(), "forget that part of the copy", dropPart)
	case err != nil || !same || ref.Bytes != want.Bytes:
		c.findings.fault(stageCatalog, fault("whose reference to it is missing or wrong"), "write it again", func() { c.draft.Put(k, want.Encode()) })
	}
}

func (c *crossCheck) checkRepoTotals() {
	c.keys.compare(c.draft, c.findings)
	names := slices.Concat(slices.Collect(maps.Keys(c.recorded)), slices.Collect(maps.Keys(c.counted)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		got, want := c.recorded[name], c.counted[name]
		got.Name, want.Name = name, name
		if got != want {
			p := atVolume("repo %s is recorded with %d objects of %d bytes, but has %d of %d", name, got.Objects, got.Bytes, want.Objects, want.Bytes)
			c.findings.fault(stageIndexes, p, "correct the totals", func() { c.draft.Put(want.Key(), want.Encode()) })
		}
	}
}
