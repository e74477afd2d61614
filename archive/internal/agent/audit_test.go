package agent

import (
	"bytes"
	"errors"
	"reflect"
	"slices"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

// audit runs the checker, after every test.
func (s *site) audit() {
	v, err := volume.Open(s.image, volume.Options{})
	s.must(err)
	_, err = check.Run(s.ctx, v, check.Options{Data: true, Report: func(p check.Problem) {
		if !p.Note {
			s.Error(p)
		}
	}})
	s.must(errors.Join(err, v.Close()))
}

// decode reads a file's copy from its objects' own tables, and checks those against the catalogue.
func (s *site) decode(ino format.Ino) (path string, runs map[uint64][]byte) {
	s.Helper()
	runs = map[uint64][]byte{}
	for _, p := range s.parts(ino) {
		raw := s.objectBytes(p.Object)
		table, err := object.ReadTable(bytes.NewReader(raw), int64(len(raw)))
		s.must(err)
		e, a := table.Entries[p.Entry], s.stat(ino)
		p.Repo, p.Slot, p.Object, p.Entry = "", 0, format.ObjectID{}, 0
		if table.Volume != s.Volume.ID || e.Ino != ino || e.Size != a.Size || e.Mode != a.Mode || !e.Mtime.Equal(a.Mtime) || !reflect.DeepEqual(e.Part, p) {
			s.Fatalf("the object says %+v, and the volume %+v", e, p)
		}
		path = e.Path
		for _, f := range object.Frames(&e.Part, format.Run{Length: e.Size}) {
			runs[f.Offset] = raw[f.At:][:f.Length]
			if !slices.Equal(object.NewFrameHasher().Append(nil, ino, e.Part.Version, f.Offset, runs[f.Offset]), raw[f.At+f.Length:f.Next()]) {
				s.Fatalf("wrong checksum at offset %d", f.Offset)
			}
		}
	}
	return path, runs
}

func (s *site) objectBytes(id format.ObjectID) []byte {
	s.Helper()
	obj, err := s.Catalog.Objects.Get(s.ctx, id)
	s.must(err)
	text, err := s.Files.Config.Text(s.ctx)
	s.must(err)
	cfg, err := config.Parse(text)
	s.must(err)
	owner, err := s.Catalog.Objects.Owner(s.ctx)
	s.must(err)
	section, _ := cfg.Repo(obj.Repo)
	r, err := backend.Open(section, repo.Identity{Archive: owner.Archive, ReadOnly: true})
	s.must(err)
	var raw bytes.Buffer
	_, err = r.Read(s.ctx, repo.ID(id), obj.Placement, 0, repo.ToEnd, &raw)
	s.must(err)
	if uint64(raw.Len()) != obj.Size || obj.Writer != 0 {
		s.Fatalf("an object of %d bytes is recorded as %+v", raw.Len(), obj)
	}
	return raw.Bytes()
}
