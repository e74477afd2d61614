package agent

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An oracle says what can be read, from the bytes in the repos and the model's
// contents. It uses none of the checks that are under test.
type oracle struct {
	*history
	// sound has no passing fault, and faulty is the disks as Scout finds them.
	sound  map[string]repo.Repo
	faulty repo.Repo
	// decrypted has the plain bytes of each write of an encrypted object, or nil if it has none.
	decrypted map[string][]byte
}

func newOracle(h *history) *oracle {
	o := &oracle{history: h, sound: map[string]repo.Repo{}, decrypted: map[string][]byte{}}
	owner, err := h.Catalog.Objects.Owner(h.ctx)
	h.must(err)
	open := func(sound bool) (opened []repo.Repo, names []string) {
		cfg, err := config.Parse([]byte(h.rig.sections(sound)))
		h.must(err)
		for _, r := range cfg.Repos {
			through := h.rig
			if sound {
				through = &rig{}
			}
			in, err := through.openBare(r, repo.Identity{Archive: owner.Archive, ReadOnly: true})
			h.must(err)
			opened = append(opened, in)
		}
		return opened, cfg.RepoNames()
	}
	sound, names := open(true)
	for i, name := range names {
		o.sound[name] = sound[i]
	}
	faulty, _ := open(false)
	o.faulty = faulty[0]
	return o
}

// A reach is how well something can be read.
type reach int

const (
	gone reach = iota
	// later means once the passing faults have passed.
	later
	now
)

func (r reach) String() string { return [...]string{"gone", "readable later", "readable"}[r] }

// A view is the oracle's answers at one moment.
type view struct {
	files map[string]reach
	// backup is the newest that a recovery could use, once the passing faults have passed.
	backup chainEnd
}

type chainEnd struct {
	epoch   uint64
	horizon format.Seq
}

func (c chainEnd) compare(other chainEnd) int {
	return cmp.Or(cmp.Compare(c.epoch, other.epoch), cmp.Compare(c.horizon, other.horizon))
}

// A fetched is an object's bytes, and whether Scout could have them now.
type fetched struct {
	raw []byte
	reach
}

func (o *oracle) look(withNamespace bool) view {
	v, objects := view{files: map[string]reach{}}, map[format.ObjectID]fetched{}
	for name, f := range o.files {
		v.files[name] = o.reachOf(f, objects)
	}
	if ends := o.backups(withNamespace); len(ends) > 0 {
		v.backup = slices.MaxFunc(ends, chainEnd.compare)
	}
	return v
}

// reachOf is that of the file's best whole copy, the device's included.
func (o *oracle) reachOf(f *historyFile, objects map[format.ObjectID]fetched) reach {
	if o.stat(f.ino).OfflineBytes == 0 {
		return now
	}
	// A file that was truncated while offline may have copies of two versions.
	type copyID struct {
		repo    string
		version format.DataVersion
	}
	from, err := o.Catalog.Copies.Source(o.ctx, f.ino, o.stat(f.ino).DataVersion, format.Run{Length: uint64(len(f.data))})
	o.must(err)
	copies := map[copyID]reach{}
	supplied := map[copyID][]byte{}
	for _, p := range from.Parts {
		id := copyID{p.Repo, p.Version}
		if _, known := objects[p.Object]; !known {
			objects[p.Object] = o.fetch(p.Object)
		}
		if _, begun := copies[id]; !begun {
			copies[id], supplied[id] = now, make([]byte, len(f.data))
		}
		got := objects[p.Object]
		for _, frame := range object.Frames(&p, format.Run{Length: from.Length}) {
			// Damage past the cut spoils the checksum of the frame that the cut is in.
			if frame.Next() > uint64(len(got.raw)) || !object.NewFrameHasher().Matches(
				got.raw[frame.At+frame.Length:frame.Next()], p.Label(f.ino), frame.Offset, got.raw[frame.At:][:frame.Length]) {
				got.reach = gone
				continue
			}
			copy(supplied[id][frame.Offset:from.Length], got.raw[frame.At:][:frame.Length])
		}
		copies[id] = min(copies[id], got.reach)
	}
	maps.DeleteFunc(copies, func(id copyID, _ reach) bool { return !bytes.Equal(supplied[id], f.data) })
	return slices.Max(append(slices.Collect(maps.Values(copies)), gone))
}

func (o *oracle) fetch(id format.ObjectID) fetched {
	obj, err := o.Catalog.Objects.Get(o.ctx, id)
	o.must(err)
	raw, ok := o.readAll(o.sound[obj.Repo], repo.ID(id), obj.Placement)
	if !ok {
		return fetched{}
	}
	if obj.Repo == bucketRepo {
		a := o.rig.faultOf(bucketRepo)
		ok = a != down && a != throttled
	} else if slices.ContainsFunc(o.rig.disks, func(disk string) bool { return o.rig.faultOf(disk) != "" }) {
		_, ok = o.readAll(o.faulty, repo.ID(id), obj.Placement)
	}
	if !ok || obj.IsEncrypted() && o.rig.faultOf(keyFile) != "" {
		return fetched{raw, later}
	}
	return fetched{raw, now}
}

func (o *oracle) readAll(in repo.Repo, id repo.ID, at repo.Placement) ([]byte, bool) {
	var raw bytes.Buffer
	at = encryption.StoredAt(at)
	if _, err := in.Read(o.ctx, id, at, 0, repo.ToEnd, &raw); err != nil {
		return nil, false
	}
	return o.decrypt(id, at, raw.Bytes())
}

// backups returns the end of every chain that can be read from its start.
func (o *oracle) backups(wanted bool) (ends []chainEnd) {
	if !wanted {
		return nil
	}
	links := map[format.ObjectID]*object.Link{}
	for _, in := range o.sound {
		for e, err := range in.List(o.ctx) {
			if err != nil || e.Kind != repo.Object || o.isData[e.ID] {
				continue
			}
			raw, ok := o.readAll(in, e.ID, e.Placement)
			tail, err := object.ReadTail(bytes.NewReader(raw), int64(len(raw)))
			if !ok || err != nil {
				continue
			}
			o.isData[e.ID] = tail.Table != nil
			if tail.Link != nil && object.ReadRecords(bytes.NewReader(raw[:tail.Start]), func(*format.BackupRecord, []byte) error { return nil }) == nil {
				links[format.ObjectID(e.ID)] = tail.Link
			}
		}
	}
	for _, tip := range links {
		first := tip
		for first != nil && first.Previous != (format.ObjectID{}) {
			first = links[first.Previous]
		}
		if first != nil && tip.Horizon != 0 {
			ends = append(ends, chainEnd{tip.Epoch, tip.Horizon})
		}
	}
	return ends
}
