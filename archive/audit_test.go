package archive

import (
	"bytes"
	"errors"
	"reflect"
	"slices"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume"
)

// An inventory is the archive's items in a volume that no one is using.
type inventory struct {
	*site
	items map[format.Key][]byte
	keys  []format.Key
}

// audit checks the rules between the archive's items. It runs after every test.
func (s *site) audit() {
	v, err := volume.Open(s.image, volume.Options{})
	s.must(err)
	coordinator, err := election.Open(s.ctx, election.Options{Volume: v.ID.String(), Log: s.log})
	s.must(err)
	n, err := node.Join(s.ctx, node.Options{Volume: v, Coordinator: coordinator, Log: s.log})
	s.must(err)
	defer func() { s.must(errors.Join(n.Close(s.ctx), coordinator.Close(), v.Close())) }()
	var in inventory
	s.must(n.Recent(s.ctx, func(snap node.Snapshot) error {
		in = inventory{site: s, items: map[format.Key][]byte{}}
		return snap.Scan(format.Key{}, format.Key{Zone: format.ZoneInode}.EndOfZone(), func(k format.Key, value []byte) (bool, error) {
			in.items[k], in.keys = append([]byte{}, value...), append(in.keys, k)
			return true, nil
		})
	}))
	in.checkAll()
}

func (in *inventory) require(ok bool, k format.Key, rule string) {
	if !ok {
		in.Errorf("item %s breaks the rule that %s", k, rule)
	}
}

func (in *inventory) checkAll() {
	objects, live := map[string]uint64{}, 0
	for i, k := range in.keys {
		switch {
		case k.Zone == format.ZoneObject && k.Type == format.TypeObject:
			obj, err := format.ParseObject(k, in.items[k])
			if in.must(err); len(obj.Placement) > 0 {
				objects[obj.Repo]++
			}
		case k.Zone == format.ZoneObject:
			ref, err := format.ParseRef(k, in.items[k])
			if in.must(err); ref.Retired.IsZero() {
				live++
			}
		case k.Zone == format.ZoneInode && k.Type == format.TypeCopy:
			in.checkPart(k, in.keys[i-1])
			live--
		case k.Zone == format.ZoneInode && k.Type == format.TypeInode:
			in.checkInode(k, in.keys[i:])
		case k.Zone == format.ZoneVolume && k.ID == uint64(format.ItemTasks):
			in.checkTask(k)
		}
	}
	in.require(live == 0, format.Key{}, "there are as many live references as parts")
	for name, count := range objects {
		k := format.RepoUse{Name: name}.Key()
		use, err := format.ParseRepoUse(in.items[k])
		in.require(err == nil && use.Objects == count, k, "a repo's stored objects are counted")
	}
}

func (in *inventory) checkPart(k, before format.Key) {
	p, err := format.ParsePart(k, in.items[k])
	in.must(err)
	ino := client.Ino(k.ID)
	obj, err := format.ParseObject(p.Object.Key(), in.items[p.Object.Key()])
	in.require(err == nil && len(obj.Placement) > 0 && obj.Repo == p.Repo, k, "a part's object is stored")
	ref, err := format.ParseRef(p.Object.RefKey(p.Entry), in.items[p.Object.RefKey(p.Entry)])
	in.require(err == nil && ref == format.Ref{Entry: p.Entry, Ino: ino, Version: p.Version, Bytes: p.Bytes()}, k, "a part has its reference")
	if inode, err := format.ParseInode(in.items[ino.Key(format.TypeInode, 0, 0)]); err == nil && p.Version == inode.DataVersion && p.Start > 0 {
		in.require(before == format.PartKey(ino, p.Version, p.Slot, p.Start), k, "the parts of a copy follow each other")
	}
}

func (in *inventory) checkInode(k format.Key, rest []format.Key) {
	inode, err := format.ParseInode(in.items[k])
	in.must(err)
	whole := inode.ArchivedVersion == 0
	for ; len(rest) > 0 && rest[0].ID == k.ID; rest = rest[1:] {
		if rest[0].Type == format.TypeCopy {
			p, _ := format.ParsePart(rest[0], in.items[rest[0]])
			whole = whole || p.Last && p.Version == inode.ArchivedVersion
		}
	}
	in.require(whole, k, "the archived version has a whole copy")
}

func (in *inventory) checkTask(k format.Key) {
	key := k
	if k.Type == format.TypeDue {
		key = format.TaskKey(client.Ino(k.B))
	}
	t, err := format.ParseTask(key, in.items[key])
	in.require(err == nil && in.items[key] != nil && in.items[t.DueKey()] != nil && (k == key || k == t.DueKey()), k, "a task has two items")
}

// decode reads a file's copy from its objects' own tables, and checks those against the catalogue.
func (s *site) decode(ino client.Ino) (path string, runs map[uint64][]byte) {
	s.Helper()
	runs = map[uint64][]byte{}
	for _, p := range s.parts(ino) {
		raw := s.objectBytes(p.Object)
		table, err := object.ReadTable(bytes.NewReader(raw), int64(len(raw)))
		s.must(err)
		e, a := table.Entries[p.Entry], s.stat(ino)
		p.Repo, p.Slot, p.Object, p.Entry = "", 0, client.ObjectID{}, 0
		if table.Volume != s.VolumeID() || e.Ino != ino || e.Size != a.Size || e.Mode != a.Mode || !e.Mtime.Equal(a.Mtime) || !reflect.DeepEqual(e.Part, p) {
			s.Fatalf("the object says %+v, and the volume %+v", e, p)
		}
		path = e.Path
		for _, f := range object.Frames(&e.Part, client.Run{Length: e.Size}) {
			runs[f.Offset] = raw[f.At:][:f.Length]
			if !slices.Equal(object.NewSummer().Append(nil, ino, e.Part.Version, f.Offset, runs[f.Offset]), raw[f.At+f.Length:f.Next()]) {
				s.Fatalf("wrong checksum at offset %d", f.Offset)
			}
		}
	}
	return path, runs
}

func (s *site) objectBytes(id client.ObjectID) []byte {
	s.Helper()
	obj, err := s.Catalog().Object(s.ctx, id)
	s.must(err)
	text, err := s.Config(s.ctx)
	s.must(err)
	cfg, err := config.Parse(text)
	s.must(err)
	archive, _, err := s.Catalog().Owner(s.ctx)
	s.must(err)
	section, _ := cfg.Repo(obj.Repo)
	r, err := backend.Open(section, repo.Identity{Archive: archive, ReadOnly: true})
	s.must(err)
	var raw bytes.Buffer
	_, err = r.Read(s.ctx, repo.ID(id), obj.Placement, 0, repo.ToEnd, &raw)
	if s.must(err); uint64(raw.Len()) != obj.Size || obj.Writer != 0 {
		s.Fatalf("an object of %d bytes is recorded as %+v", raw.Len(), obj)
	}
	return raw.Bytes()
}
