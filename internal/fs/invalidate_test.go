package fs_test

import (
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A kernelCache stands in for a mount. It notes what its node has told it to drop.
type kernelCache struct {
	mu              sync.Mutex
	contents, names map[format.Ino]bool
}

func (k *kernelCache) revoke(r *node.Revocation) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for id := range r.Contents.IDs(r.Range) {
		k.contents[format.Ino(id)] = true
	}
	for id := range r.Names.IDs(r.Range) {
		k.names[format.Ino(id)] = true
	}
}

// take returns the inodes whose attributes and pages, and whose names, have been dropped since the last call.
func (k *kernelCache) take() (contents, names []format.Ino) {
	k.mu.Lock()
	defer k.mu.Unlock()
	contents, names = slices.Sorted(maps.Keys(k.contents)), slices.Sorted(maps.Keys(k.names))
	clear(k.contents)
	clear(k.names)
	return contents, names
}

// A change on this node revokes none of its locks, so only the Session can tell the kernel of it.
// The mount's own session must not: its kernel is waiting for the reply, and may hold the inode's lock.
func TestASessionBesideTheMountInvalidatesTheKernelsCache(t *testing.T) {
	ctx := t.Context()
	kernel := &kernelCache{contents: map[format.Ino]bool{}, names: map[format.Ino]bool{}}
	c := testvol.New(t, 16, 16)
	c.Options.OnRevoke = kernel.revoke
	n := newPathFS(c.Join(), t)

	// Each call gets two directories, a and b, with a file f in each.
	type tree struct{ a, af, b, bf format.Ino }
	type inos = []format.Ino
	for _, call := range []struct {
		name string
		do   func(s fs.Session, x tree) (contents, names inos, err error)
	}{
		{"create", func(s fs.Session, x tree) (inos, inos, error) {
			return inos{x.a}, nil, errorOf(s.Make(ctx, x.a, "new", fs.Spec{}))
		}},
		{"link", func(s fs.Session, x tree) (inos, inos, error) {
			return inos{x.af, x.b}, nil, errorOf(s.Link(ctx, x.af, x.b, "new"))
		}},
		{"remove", func(s fs.Session, x tree) (inos, inos, error) {
			return inos{x.a, x.af}, inos{x.af}, s.Unlink(ctx, x.a, "f")
		}},
		{"rename", func(s fs.Session, x tree) (inos, inos, error) {
			err := s.Rename(ctx, inode.Place{Dir: x.a, Name: "f"}, inode.Place{Dir: x.b, Name: "f"}, fs.RenameReplace)
			return inos{x.a, x.af, x.b, x.bf}, inos{x.af, x.bf}, err
		}},
		{"write", func(s fs.Session, x tree) (inos, inos, error) {
			return inos{x.af}, nil, errorOf(s.Write(ctx, x.af, []byte("new"), 0, fs.WriteOptions{}))
		}},
		{"chmod", func(s fs.Session, x tree) (inos, inos, error) {
			return inos{x.af}, nil, errorOf(s.SetAttr(ctx, x.af, fs.AttrChange{Mode: new(uint32(0o600))}))
		}},
		{"truncate", func(s fs.Session, x tree) (inos, inos, error) {
			return inos{x.af}, nil, errorOf(s.SetAttr(ctx, x.af, fs.AttrChange{Size: new(uint64(1))}))
		}},
	} {
		for who, s := range map[string]fs.Session{"program": n.Files.Session(root, inode.Batch), "mount": n.Files.MountSession(root)} {
			top := call.name + " by a " + who
			n.Mkdir(top, top+"/a", top+"/b")
			must(t, n.Add(root, top+"/a/f", 1))
			must(t, n.Add(root, top+"/b/f", 1))
			x := tree{n.Ino(top + "/a"), n.Ino(top + "/a/f"), n.Ino(top + "/b"), n.Ino(top + "/b/f")}
			kernel.take()

			wantContents, wantNames, err := call.do(s, x)
			must(t, err)
			if who == "mount" {
				wantContents, wantNames = nil, nil
			}
			slices.Sort(wantContents)
			slices.Sort(wantNames)
			contents, names := kernel.take()
			if !slices.Equal(contents, wantContents) || !slices.Equal(names, wantNames) {
				t.Errorf("%s: the kernel dropped inodes %v and the names of %v, want %v and %v", top, contents, names, wantContents, wantNames)
			}
		}
	}
	finish(t, c)
}
