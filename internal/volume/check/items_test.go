package check_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// An injection is one inconsistency, what the check must say of it, and where files are after the repair.
type injection struct {
	name, want string
	inject     func(*tamper)
	moved      map[string]string
	after      func(*fixture, *testvol.Node)
}

func runInjections(t *testing.T, base *fixture, cases []injection) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			f := base.clone(t)
			f.tamper(c.inject)
			f.wantRepaired(strings.Split(c.want, " … ")...)
			f.use(func(n *testvol.Node) {
				f.wantFiles(n, c.moved)
				if c.after != nil {
					c.after(f, n)
				}
			})
		})
	}
}

func (f *fixture) found(path, rest string) string {
	return fmt.Sprint("/lost+found/#", f.inos[path], rest)
}

func wantContents(path string, want []byte) func(*fixture, *testvol.Node) {
	return func(f *fixture, n *testvol.Node) {
		if got, err := read(f, n, path); err != nil || !bytes.Equal(got, want) {
			f.Errorf("%s: read %d bytes of %d, error %v", path, len(got), len(want), err)
		}
	}
}

func wantSealed(path string) func(*fixture, *testvol.Node) {
	return func(f *fixture, n *testvol.Node) {
		a := must(lookup(f, n, path))
		was, err := n.GetXattr(f.Context(), a.Ino, "trusted.scout.suspect")
		if a.UID != 0 || a.Mode != syscall.S_IFREG || string(was) != "7 644" {
			f.Errorf("%s has owner %d, mode %o and mark %q, error %v", path, a.UID, a.Mode, was, err)
		}
	}
}

func TestNames(t *testing.T) {
	f := newFixture(t, 0)
	dropItem := func(path string, which ...int) func(*tamper) {
		return func(x *tamper) {
			name, entry, backref := x.keys(path)
			for _, i := range which {
				x.drop([]format.Key{name, entry, backref}[i])
			}
		}
	}
	one, aMoved := map[string]string{"/one": f.found("/one", "")}, map[string]string{"/a/two": f.found("/a", "/two"), "/a/b/three": f.found("/a", "/b/three")}
	runInjections(t, f, []injection{
		{name: "no name item", want: `"/a/b/three" … by name is missing`, inject: dropItem("/a/b/three", 0)},
		{name: "no entry", want: "back reference has no entry … name item", inject: dropItem("/one", 1), moved: one},
		{name: "no back reference", want: `"/one" … back reference is missing`, inject: dropItem("/one", 2)},
		{name: "nameless file", want: "file is in no directory", inject: dropItem("/one", 0, 1, 2), moved: one},
		{name: "nameless directory", want: "directory is in no directory", inject: dropItem("/a", 0, 1, 2), moved: aMoved},
		{name: "wrong hash", want: "no entry with its hash", inject: func(x *tamper) {
			name, _, _ := x.keys("/one")
			_, value := x.first(name)
			x.drop(name)
			x.put(name.Next(), value)
		}},
		{name: "wrong type", want: "entry is of a directory, but the inode is a file", inject: func(x *tamper) {
			x.link(root, format.Dirent{Name: "one", Ino: x.inos["/one"], Type: format.Directory, Pos: uint64(x.inos["/one"])})
		}},
		{name: "no inode", want: `"/ghost" … inode is missing [LOST]`, inject: func(x *tamper) {
			x.link(root, format.Dirent{Name: "ghost", Ino: 99, Type: format.Regular, Pos: 99})
		}},
		{name: "one name twice", want: "two entries of this name", inject: func(x *tamper) {
			x.put(root.Key(format.TypeEntry, 99, 0), format.Dirent{Name: "one", Ino: x.inos["/a/two"], Type: format.Regular}.EncodeEntry())
		}},
		{name: "loop", want: "in a loop", moved: map[string]string{"/a/two": f.found("/a/b", "-b/up/two"), "/a/b/three": f.found("/a/b", "-b/three")}, inject: func(x *tamper) {
			dropItem("/a", 0, 1, 2)(x)
			x.link(x.inos["/a/b"], format.Dirent{Name: "up", Ino: x.inos["/a"], Type: format.Directory, Pos: 99})
		}},
		{name: "directory with two names", want: "extra name", inject: func(x *tamper) {
			x.link(x.inos["/many"], format.Dirent{Name: "a", Ino: x.inos["/a"], Type: format.Directory, Pos: 99})
		}},
		{name: "file's link count", want: "link count is 1, and should be 2", inject: func(x *tamper) { x.change("/a/two", func(in *format.Inode) { in.Nlink = 1 }) }},
		{name: "directory's link count", want: `"/a" … should be 3`, inject: func(x *tamper) { x.change("/a", func(in *format.Inode) { in.Nlink = 9 }) }},
		{name: "named but deleted", want: "has flags", inject: func(x *tamper) {
			x.change("/one", func(in *format.Inode) { in.Nlink, in.Flags = 0, in.Flags|format.FlagDeleted })
		}},
		{name: "lost+found is a user's", want: "in no directory", moved: map[string]string{"/one": fmt.Sprint("/lost+found.1/#", f.inos["/one"])}, inject: func(x *tamper) {
			dropItem("/one", 0, 1, 2)(x)
			dropItem("/many", 0, 1, 2)(x)
			x.link(root, format.Dirent{Name: "lost+found", Ino: x.inos["/many"], Type: format.Directory, Pos: 99})
		}},
	})
}

func TestInodes(t *testing.T) {
	f := newFixture(t, 0)
	padded := append(bytes.Clone(f.files["/one"]), make([]byte, 3*blockdev.BlockSize-10000)...)
	noise := make([]byte, 60000)
	must(rand.NewChaCha8([32]byte{}).Read(noise))
	gone := map[string]string{"/one": ""}
	runInjections(t, f, []injection{
		{name: "no root", want: "inode is missing", inject: func(x *tamper) { x.drop(x.key("", format.TypeInode)) }},
		{name: "directory with no inode", want: `"/a" … items of a directory`, inject: func(x *tamper) { x.drop(x.key("/a", format.TypeInode)) }},
		{
			name: "malformed inode", want: `"/one" … malformed`, inject: func(x *tamper) { x.put(x.key("/one", format.TypeInode), []byte{0xff}) },
			moved: gone, after: wantContents(f.found("/one", "-one.damaged"), padded),
		},
		{name: "entry in a file", want: "cannot have it", inject: func(x *tamper) {
			x.link(x.inos["/one"], format.Dirent{Name: "x", Ino: x.inos["/a/two"], Type: format.Regular, Pos: 99})
		}},
		{name: "symlink with no target", want: `"/link" … no target`, inject: func(x *tamper) { x.drop(x.key("/link", format.TypeSymlink)) }},
		{name: "symlink's size", want: "target has 3 bytes", inject: func(x *tamper) { x.change("/link", func(in *format.Inode) { in.Size++ }) }},
		{name: "hidden xattr", want: "not flagged … wrong hash", inject: func(x *tamper) {
			x.put(x.key("/a", format.TypeXattr), format.Xattr{Name: "user.x", Value: []byte("y")}.Encode())
		}, after: func(f *fixture, n *testvol.Node) {
			if got, err := n.GetXattr(f.Context(), f.inos["/a"], "user.x"); string(got) != "y" {
				f.Errorf("xattr is %q, error %v", got, err)
			}
		}},
		{name: "more edits than one segment holds", want: "wrong hash", inject: func(x *tamper) {
			for i := range uint64(20) {
				x.put(x.inos["/one"].Key(format.TypeXattr, i, 0), format.Xattr{Name: fmt.Sprint("user.", i), Value: noise}.Encode())
			}
		}, after: func(f *fixture, n *testvol.Node) {
			for i := range 20 {
				if got, err := n.GetXattr(f.Context(), f.inos["/one"], fmt.Sprint("user.", i)); !bytes.Equal(got, noise) {
					f.Errorf("xattr %d has %d bytes, error %v", i, len(got), err)
				}
			}
		}},
		{name: "short key", want: "key of 1 bytes", inject: func(x *tamper) { x.items = append(x.items, lsm.Item{Key: []byte{3}}) }},
		{name: "block count", want: "counts 8 online", inject: func(x *tamper) { x.change("/one", func(in *format.Inode) { in.OnlineBlocks = 8 }) }},
		{
			name: "lost extent", want: `"/one" … contents is missing [LOST] … has no owner`, inject: func(x *tamper) { x.drop(x.extent("/one").Key(x.inos["/one"])) },
			moved: gone, after: wantContents(f.found("/one", "-one.damaged"), make([]byte, 10000)),
		},
		{
			name: "extent past the size", want: "past the size of 5", inject: func(x *tamper) { x.change("/one", func(in *format.Inode) { in.Size = 5 }) },
			moved: gone, after: wantContents(f.found("/one", "-one.damaged"), padded),
		},
		{name: "overlap", want: "two extents overlap at byte 8192", after: wantSealed("/one"), inject: func(x *tamper) {
			x.putExtent("/one", format.Extent{Start: 2, Count: 2, State: format.Unwritten, At: x.State.Free[format.Data].Take(2, 1, 2)[0].Start})
		}},
	})
}

func TestHalfFinishedWorkIsNoProblem(t *testing.T) {
	f := newFixture(t, 0)
	f.tamper(func(x *tamper) {
		x.change("/one", func(in *format.Inode) {
			in.Size, in.Flags = 5, in.Flags|format.FlagTruncating
			x.put(format.IndexKey(format.ZoneMeta, in.MetaSeq, x.inos["/one"]), in.Summary(x.inos["/one"]).Encode())
		})
		x.put(format.OrphanKey(x.inos["/one"]), nil)
		freeing := format.Inode{Mode: syscall.S_IFLNK, Size: 9, Flags: format.FlagDeleted | format.FlagFreeing}
		x.put(format.Ino(99).Key(format.TypeInode, 0, 0), freeing.Encode())
		x.put(format.OrphanKey(99), nil)
		for _, kind := range []format.AccountKind{format.UserAccount, format.GroupAccount} {
			x.put(kind.Account(0).Key(format.Departed), format.Usage{Files: 1}.Encode())
		}
	})
	if sum := f.wantClean(); sum.Orphans != 2 {
		t.Error(sum)
	}
}

func TestIndexes(t *testing.T) {
	f := newFixture(t, 0)
	dropEntry := func(x *tamper) { x.drop(format.IndexKey(format.ZoneData, x.inode("/one").DataSeq, x.inos["/one"])) }
	deletion := format.Deletion{Type: format.Regular, Parent: root, Name: "x"}
	runInjections(t, f, []injection{
		{name: "missing", want: `"/one" … the data index is missing`, inject: dropEntry, after: func(f *fixture, n *testvol.Node) {
			// It must come back ahead of every cursor.
			if page := must(n.Query().Changes(f.Context(), changes.Query{Data: true, Limit: 9})); len(page.Changes) != 4 || page.Changes[2].Path != "one" {
				f.Errorf("changes: %+v", page.Changes)
			}
		}},
		{name: "stray", want: "stray entry", inject: func(x *tamper) {
			x.put(format.IndexKey(format.ZoneMeta, 5, x.inos["/a"]), format.EncodeIndexEntry(format.Directory))
		}},
		{name: "no number", want: "sequence numbers do not fit", inject: func(x *tamper) { x.change("/a", func(in *format.Inode) { in.MetaSeq = 0 }) }},
		{name: "false orphan", want: "is not one", inject: func(x *tamper) { x.put(format.OrphanKey(x.inos["/one"]), nil) }},
		{name: "unlisted orphan", want: "inode 99 … not listed as an orphan", inject: func(x *tamper) {
			x.put(format.Ino(99).Key(format.TypeInode, 0, 0), (&format.Inode{Mode: syscall.S_IFREG, Flags: format.FlagDeleted}).Encode())
		}},
		{name: "no grave", want: "grave is missing", inject: func(x *tamper) { x.drop(format.DeletedDirKey(x.inos["/gone"])) }},
		{name: "stray grave", want: "no record of its deletion", inject: func(x *tamper) { x.put(format.DeletedDirKey(99), deletion.Encode()) }},
		{name: "deletion of a live file", want: "also a record of its deletion", inject: func(x *tamper) {
			x.put(format.IndexKey(format.ZoneDeleted, 5, x.inos["/one"]), deletion.Encode())
		}},
		{name: "deletion from nowhere", want: "neither exists nor has a grave", inject: func(x *tamper) {
			x.put(format.IndexKey(format.ZoneDeleted, 5, 99), format.Deletion{Type: format.Directory, Parent: 98, Name: "x"}.Encode())
		}},
		{name: "last seq", want: "above the volume's last", inject: func(x *tamper) { x.Commit.LastSeq = 5 }},
		{name: "next number", want: "not below the next number", inject: func(x *tamper) { x.Commit.NextNumber = 1 << 15 }},
		{name: "next order", want: "next order is 0", inject: func(x *tamper) { x.Commit.NextOrder = 0 }},
		{name: "levels", want: "overlap in level 7", inject: func(x *tamper) {
			for _, last := range []string{"/a/two", "/a/b/three"} {
				x.change("/one", func(*format.Inode) {})
				x.change(last, func(*format.Inode) {})
				seg := x.flush()
				x.DeleteSegment(seg)
				seg.Level = 7
				x.PutSegment(seg)
			}
		}},
	})
}

func TestSpace(t *testing.T) {
	f := newFixture(t, 0)
	runInjections(t, f, []injection{
		{name: "data leak", want: "7 blocks in the data region has no owner", inject: func(x *tamper) { x.State.Free[format.Data].Take(7, 1, 7) }},
		{name: "metadata leak", want: "1 block in the metadata region has no owner", inject: func(x *tamper) { must(x.Alloc(1)) }},
		{name: "free beyond the region", want: "outside the data region", inject: func(x *tamper) { x.State.Free[format.Data].Add(blockdev.Extent{Start: 9, Count: 2}) }},
		{name: "free file", want: `"/one" … and free space`, after: wantSealed("/one"), inject: func(x *tamper) { x.State.Free[format.Data].Add(x.extent("/one").Blocks()) }},
		{name: "granted file", want: "the grant of member 9 … next member number", after: wantSealed("/one"), inject: func(x *tamper) {
			m := &volume.Member{ID: 9}
			x.PutMember(m)
			m.Granted[format.Data].Add(x.extent("/one").Blocks())
		}},
		{name: "free segment", want: "both segment 1 and free space", inject: func(x *tamper) { x.State.Free[format.Meta].AddAll(x.firstSegment().Extents) }},
		{name: "tree space leak", want: "in the metadata region has no owner", inject: func(x *tamper) {
			x.TreeSpace.Remove(blockdev.Extent{Start: x.spare.End() - 1, Count: 1})
		}},
		{
			name: "two files", want: fmt.Sprintf("both inode %d and inode %d", f.inos["/a/b/three"], f.inos["/one"]), moved: map[string]string{"/one": ""},
			inject: func(x *tamper) { x.putExtent("/one", x.extent("/a/b/three")) },
			after: func(f *fixture, n *testvol.Node) {
				wantSealed("/a/b/three")(f, n)
				wantContents(f.found("/one", "-one.damaged"), make([]byte, 10000))(f, n)
			},
		},
	})
}
