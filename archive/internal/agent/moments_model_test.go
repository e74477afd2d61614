package agent

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A sighting is all that a restore must give back of one name.
type sighting struct {
	attributes string
	data       []byte
	// firstName is the least of the inode's names in the tree.
	firstName string
	// mayLack is set for a file whose contents had no copy.
	mayLack bool
}

// A picture is a tree as a test saw it at a moment, by path from its top.
type picture struct {
	at       time.Time
	snapshot string
	names    map[string]sighting
}

func (s *site) resolve(name string) format.Ino {
	s.Helper()
	ino, err := pathwalk.ResolveIno(s.ctx, s.Session, name)
	s.must(err)
	return ino
}

func (s *site) picture(top string) picture {
	s.Helper()
	p, inos := picture{names: map[string]sighting{}}, map[string]format.Ino{}
	look := func(name string, _ inode.Place, a *inode.Attr) {
		d, err := s.Copier().Describe(s.ctx, a.Ino)
		s.must(err)
		seen := sighting{attributes: fmt.Sprintf("mode %o owner %d:%d rdev %d size %d mtime %d atime %d target %q xattrs %v",
			d.Mode, d.UID, d.GID, d.Rdev, d.Size, d.Mtime.UnixNano(), d.Atime.UnixNano(), d.Target, d.Xattrs)}
		if a.Type() == format.Regular {
			seen.mayLack = a.ArchivedVersion != cmp.Or(a.Base, a.DataVersion)
			seen.data, err = s.read(a.Ino, 0, int(a.Size))
			s.must(err)
		}
		p.names[name], inos[name] = seen, a.Ino
	}
	look("", inode.Place{}, s.stat(s.resolve(top)))
	s.walk(s.resolve(top), "", look)
	first := map[format.Ino]string{}
	for _, name := range slices.Sorted(maps.Keys(p.names)) {
		seen := p.names[name]
		first[inos[name]] = cmp.Or(first[inos[name]], name)
		seen.firstName = first[inos[name]]
		p.names[name] = seen
	}
	p.at = time.Now()
	return p
}

// restoreTree returns the outcomes that have an error, by path.
func (s *site) restoreTree(p picture, top string, o restore.Options) map[string]restore.Outcome {
	s.Helper()
	m, err := s.Catalog.History.At(s.ctx, p.at)
	if p.snapshot != "" {
		m, err = s.Catalog.History.OfSnapshot(s.ctx, p.snapshot)
	}
	s.must(errors.Join(err, m.Doubt))
	tree, err := restore.Find(s.ctx, s.Session, m, top)
	s.must(err)
	problems := map[string]restore.Outcome{}
	o.Report = func(outcome restore.Outcome) error {
		if outcome.Err != nil || o.DryRun && outcome.Action != restore.Left {
			problems[outcome.Below] = outcome
		}
		return nil
	}
	s.must(tree.Restore(s.ctx, o))
	return problems
}

// expectPicture compares a restored tree with a picture. Only files that had no copy may have been named instead.
// In place, something else may then have the name.
func (s *site) expectPicture(want picture, top string, problems map[string]restore.Outcome, inPlace bool) {
	s.Helper()
	got, lacking := s.picture(top).names, 0
	for name, o := range problems {
		switch {
		case o.Action == restore.SetAside && errors.Is(o.Err, fs.ErrOnlyCopy):
			continue
		case o.Action != restore.Uncopied || !want.names[name].mayLack:
			s.Fatalf("%q: %+v, and it was %s", name, o, want.names[name].attributes)
		case inPlace:
			maps.DeleteFunc(got, func(other string, _ sighting) bool { return other == name || strings.HasPrefix(other, name+"/") })
		}
		lacking++
	}
	for name, is := range got {
		was, had := want.names[name]
		sameLinks := is.firstName == was.firstName || inPlace && lacking > 0
		if !had || is.attributes != was.attributes || !bytes.Equal(is.data, was.data) || !sameLinks {
			s.Fatalf("%q is\n%s, crc %x, linked to %q, and was\n%s, crc %x, linked to %q", name,
				is.attributes, crc32.ChecksumIEEE(is.data), is.firstName, was.attributes, crc32.ChecksumIEEE(was.data), was.firstName)
		}
	}
	if len(got)+lacking != len(want.names) {
		s.Fatalf("the tree has %q and lacks %d, but had %q", slices.Sorted(maps.Keys(got)), lacking, slices.Sorted(maps.Keys(want.names)))
	}
}

// expectRestorable restores each picture of the directory top to one side, and compares.
func (s *site) expectRestorable(pictures []picture) {
	s.Helper()
	for _, p := range pictures {
		s.expectPicture(p, "copy", s.restoreTree(p, "top", restore.Options{To: "copy"}), false)
		s.removeAll(format.RootIno, "copy")
	}
}

func (s *site) removeAll(dir format.Ino, name string) {
	s.Helper()
	a, err := s.Lookup(s.ctx, dir, name)
	s.must(err)
	if a.Type() != format.Directory {
		s.unlink(dir, name)
		return
	}
	entries, err := s.ReadDir(s.ctx, a.Ino, 0, 1e6)
	s.must(err)
	for _, e := range entries {
		s.removeAll(a.Ino, e.Name)
	}
	s.must(s.Rmdir(s.ctx, dir, name))
}

func (s *site) removeEverything() {
	s.Helper()
	entries, err := s.ReadDir(s.ctx, format.RootIno, 0, 1e6)
	s.must(err)
	for _, e := range entries {
		s.removeAll(format.RootIno, e.Name)
	}
}

// takeSnapshot does without the archiving of scoutctl snapshot create.
func (s *site) takeSnapshot(top, name string) {
	s.Helper()
	m, err := s.Catalog.History.TakeSnapshot(s.ctx, name, s.resolve(top), top)
	s.must(err)
	s.must(s.Catalog.History.FinishSnapshot(s.ctx, *m.Snapshot))
}

func (s *site) historyItems() int {
	s.Helper()
	var keys []format.Key
	s.must(s.Node.ReadAfterBarrier(s.ctx, func(snap node.Snapshot) (err error) {
		first := format.Key{Zone: format.ZoneHistory}
		keys, err = inode.FirstKeys(snap, first, first.EndOfZone(), 1e6)
		return err
	}))
	return len(keys)
}

// secondNode joins one more node, and returns its session.
func (s *site) secondNode() (session fs.Session, leave func()) {
	s.Helper()
	m, err := member.Join(s.ctx, s.image, member.Options{Log: s.log, NoKill: true})
	s.must(err)
	leave = sync.OnceFunc(func() { s.must(m.Close(s.ctx)) })
	s.Cleanup(leave)
	return batch(m), leave
}

// A churner makes random changes below the directories top and other.
type churner struct {
	*site
	rng      *rand.Rand
	sessions []fs.Session

	dirs, inos, files []format.Ino
	places            []inode.Place
}

func (c *churner) survey() {
	c.dirs, c.inos, c.files, c.places = nil, nil, nil, nil
	for _, top := range []string{"top", "other"} {
		c.dirs, c.inos = append(c.dirs, c.resolve(top)), append(c.inos, c.resolve(top))
		c.walk(c.resolve(top), "", func(_ string, at inode.Place, a *inode.Attr) {
			c.places, c.inos = append(c.places, at), append(c.inos, a.Ino)
			switch a.Type() {
			case format.Directory:
				c.dirs = append(c.dirs, a.Ino)
			case format.Regular:
				c.files = append(c.files, a.Ino)
			}
		})
	}
}

// anyOf returns the zero value for an empty list, which the call then refuses.
func anyOf[T any](rng *rand.Rand, all []T) (one T) {
	if len(all) > 0 {
		one = all[rng.IntN(len(all))]
	}
	return one
}

// run makes some changes. Those that POSIX refuses change nothing.
func (c *churner) run(count int) {
	c.Helper()
	for range count {
		c.survey()
		err := c.change(anyOf(c.rng, c.sessions))
		if _, refused := errors.AsType[syscall.Errno](err); !refused {
			c.must(err)
		}
	}
	c.survey()
}

func (c *churner) change(s fs.Session) (err error) {
	rng, ctx := c.rng, c.ctx
	to := inode.Place{Dir: anyOf(rng, c.dirs), Name: fmt.Sprint("n\xff", rng.IntN(6))}
	from, ino, file := anyOf(rng, c.places), anyOf(rng, c.inos), anyOf(rng, c.files)
	switch rng.IntN(22) {
	case 0, 1, 2:
		_, err = s.Make(ctx, to.Dir, to.Name, anyOf(rng, []fs.Spec{
			{Mode: syscall.S_IFDIR | 0o2750}, {Mode: syscall.S_IFDIR | 0o1777}, {Mode: syscall.S_IFLNK, Target: fmt.Sprint(rng.Int())}, {Mode: syscall.S_IFCHR, Rdev: 5}, {},
		}))
	case 3, 4, 5, 6:
		err = s.MakeBatch(ctx, to.Dir, []fs.NewFile{{Name: to.Name, Spec: fs.Spec{Mode: 0o4755}, Data: random(rng.Uint64(), rng.IntN(90*kib)), Replace: true}})[0].Err
	case 7, 8:
		_, err = s.Write(ctx, file, random(rng.Uint64(), 100), uint64(rng.IntN(80*kib)), fs.WriteOptions{DropSetID: true})
	case 9:
		_, err = s.SetAttr(ctx, file, fs.AttrChange{Size: new(uint64(rng.IntN(4) * 25000))})
	case 10:
		_, err = s.Link(ctx, ino, to.Dir, to.Name)
	case 11, 12, 13:
		err = s.Rename(ctx, from, to, anyOf(rng, []fs.RenameMode{fs.RenameReplace, fs.RenameReplace, fs.RenameExchange, fs.RenameWhiteout}))
	case 14:
		if from.Dir != 0 {
			c.removeAll(from.Dir, from.Name)
		}
	case 15:
		_, err = s.SetAttr(ctx, ino, anyOf(rng, []fs.AttrChange{{UID: new(rng.Uint32N(9)), GID: new(rng.Uint32N(9))}, {Mode: new(rng.Uint32N(0o7777))}}))
	case 16:
		_, err = s.SetAttr(ctx, ino, fs.AttrChange{Mtime: new(time.Unix(rng.Int64N(1e9), 7)), Atime: new(time.Unix(rng.Int64N(1e9), 9))})
	case 17:
		err = s.SetXattr(ctx, ino, fmt.Sprint("trusted.x", rng.IntN(2)), random(rng.Uint64(), rng.IntN(3)), 0)
	case 18:
		err = s.RemoveXattr(ctx, ino, anyOf(rng, []string{"trusted.x0", acl.AccessName}))
	case 19:
		err = s.SetXattr(ctx, ino, anyOf(rng, []string{acl.AccessName, acl.DefaultName}), aclFor(rng.Uint32N(9)), 0)
	case 20:
		if a, statErr := s.Stat(ctx, file); statErr == nil && a.State() == inode.StateArchived {
			c.release(file)
		}
	case 21:
		if trash := c.trash(); len(trash) > 0 {
			_, err = s.Trash().RestoreAt(ctx, &trash[rng.IntN(len(trash))], to)
		}
	}
	return err
}

// aclFor returns an ACL that also lets one more user read.
func aclFor(uid uint32) []byte {
	p := binary.LittleEndian.AppendUint32(nil, 2)
	for _, e := range [][3]uint32{{0x01, 7, math.MaxUint32}, {0x02, 5, uid}, {0x04, 5, math.MaxUint32}, {0x10, 5, math.MaxUint32}, {0x20, 0, math.MaxUint32}} {
		p = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(p, e[0]|e[1]<<16), e[2])
	}
	return p
}
