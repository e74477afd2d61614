package check

import (
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A keyCheck compares the counts of each repo's keys with the records of its objects.
type keyCheck struct {
	recorded, counted map[string]format.RepoKeys
}

func newKeyCheck() keyCheck {
	return keyCheck{recorded: map[string]format.RepoKeys{}, counted: map[string]format.RepoKeys{}}
}

func (c keyCheck) visitKeys(k format.Key, value []byte) {
	if keys, err := format.ParseRepoKeys(k, value); err == nil {
		c.recorded[keys.Repo] = keys
	}
}

func (c keyCheck) countObject(obj *format.Object) {
	if obj.IsEncrypted() {
		keys := c.counted[obj.Repo]
		keys.Count(obj, 1)
		c.counted[obj.Repo] = keys
	}
}

// compare follows the first scan.
func (c keyCheck) compare(d *draft.Draft, found *findings) {
	names := slices.Concat(slices.Collect(maps.Keys(c.recorded)), slices.Collect(maps.Keys(c.counted)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		keys, counted := c.recorded[name], c.counted[name].Keys
		keys.Repo = name
		if !d.Super.Features.Has(format.FeatureEncryption) {
			found.found(atVolume("repo %s has keys, but the volume lacks the feature %s; run scoutctl upgrade", name, format.FeatureEncryption))
		}
		if !maps.Equal(usesByKey(keys.Keys), usesByKey(counted)) {
			keys.Keys = counted
			found.fault(stageIndexes, atVolume("repo %s has wrong counts of the objects under its keys", name), "correct them",
				func() { d.Put(keys.Key(), keys.Encode()) })
		}
	}
}

// usesByKey leaves out the keys that have nothing.
func usesByKey(uses []format.KeyUse) map[format.KeyID]format.KeyUse {
	byKey := map[format.KeyID]format.KeyUse{}
	for _, u := range uses {
		if u != (format.KeyUse{ID: u.ID}) {
			byKey[u.ID] = u
		}
	}
	return byKey
}
