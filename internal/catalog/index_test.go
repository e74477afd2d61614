package catalog_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	repoConfig = "[repo.r]\ntype = \"s3\"\nendpoint = \"http://127.0.0.1:1\"\nbucket = \"unused\"\n"
	keepNone   = "[trash]\nkeep = \"0s\"\n[index]\nkeep_deletions = \"1ms\"\n"
	block      = blockdev.BlockSize
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A churn changes the tree and the catalogue at random through one node, as users and an agent would. No repo is touched.
type churn struct {
	*testvol.Node
	ctx context.Context
	rng *rand.Rand
}

// run takes some steps. A step may be refused, as when a name is absent or another node has been quicker.
func (c churn) run(steps int) error {
	all := []func() error{
		c.mkdir, c.mkdir, c.pack, c.pack, c.pack, c.remove, c.remove, c.removeTree, c.rename, c.link, c.overwrite,
		c.restore, c.damage, c.repack, c.collect, c.recoverFile,
	}
	for range steps {
		err := all[c.rng.IntN(len(all))]()
		errno, _ := errors.AsType[syscall.Errno](err)
		refused := errno != 0 && errno != syscall.EIO || errors.Is(err, objects.ErrNoObject) || errors.Is(err, trash.ErrNotInTrash) ||
			errors.Is(err, inode.ErrVersionMoved) || errors.Is(err, copies.ErrOvertaken) || errors.Is(err, copies.ErrNoCopy)
		if err != nil && !refused {
			return err
		}
	}
	return nil
}

// anyPath draws on few names, so that they are used again and again.
func (c churn) anyPath(depth int) string {
	names := make([]string, 1+c.rng.IntN(depth))
	for i := range names {
		names[i] = string(rune('a' + c.rng.IntN(3)))
	}
	return strings.Join(names, "/")
}

func (c churn) anyPlace(prefix string) (inode.Place, error) {
	dir, name := path.Split(c.anyPath(3))
	a, err := pathwalk.Resolve(c.ctx, c.Session, dir)
	return inode.Place{Dir: a.Ino, Name: prefix + name}, err
}

func (c churn) anyFile() (inode.Attr, error) {
	at, err := c.anyPlace("f")
	if err != nil {
		return inode.Attr{}, err
	}
	return c.Lookup(c.ctx, at.Dir, at.Name)
}

func (c churn) anyObject() (format.Object, error) {
	err := c.Node.Node.Commits.Sync(c.ctx)
	all, listErr := c.Catalog.Objects.List(c.ctx, format.ObjectID{}, 1000)
	if len(all) == 0 {
		return format.Object{}, errors.Join(err, listErr, objects.ErrNoObject)
	}
	return all[c.rng.IntN(len(all))], err
}

func (c churn) mkdir() error {
	at, err := c.anyPlace("")
	if err == nil {
		_, err = c.Make(c.ctx, at.Dir, at.Name, fs.Spec{Mode: syscall.S_IFDIR | 0o755})
	}
	return err
}

// write stores an object, and has fill give it references.
func (c churn) write(fill func(format.ObjectID) error) error {
	id, err := c.Catalog.Objects.Begin(c.ctx, "r")
	if err != nil {
		return err
	}
	err = c.Catalog.Objects.MarkStored(c.ctx, format.Object{ID: id, Placement: []byte("somewhere"), Size: 7 * block})
	if err == nil {
		err = fill(id)
	}
	return errors.Join(err, c.Catalog.Objects.End(c.ctx, id))
}

// twoParts is a copy of two blocks, so that one operation changes an object's record twice.
func twoParts(version format.DataVersion, id format.ObjectID, entry uint32) (parts []format.Part) {
	for i := range uint64(2) {
		parts = append(parts, format.Part{
			Version: version, Repo: "r", Start: i * block, End: (i + 1) * block, Last: i == 1,
			Object: id, Entry: entry + uint32(i), Runs: []format.Run{{Offset: i * block, Length: block}},
		})
	}
	return parts
}

func (c churn) pack() error {
	return c.write(func(id format.ObjectID) (err error) {
		for i := range uint32(3) {
			err = errors.Join(err, c.archiveAny(id, 2*i))
		}
		return err
	})
}

func (c churn) archiveAny(id format.ObjectID, entry uint32) error {
	at, err := c.anyPlace("f")
	if err != nil {
		return err
	}
	a, err := c.Make(c.ctx, at.Dir, at.Name, fs.Spec{Mode: 0o644})
	if errors.Is(err, syscall.EEXIST) {
		a, err = c.Lookup(c.ctx, at.Dir, at.Name)
	}
	if err == nil {
		a, err = c.SetAttr(c.ctx, a.Ino, fs.AttrChange{Size: new(uint64(2 * block))})
	}
	for _, p := range twoParts(a.DataVersion, id, entry) {
		if err == nil {
			err = c.Catalog.Copies.AddPart(c.ctx, a.Ino, p)
		}
	}
	if err != nil {
		return err
	}
	return c.Catalog.Copies.Seal(c.ctx, a.Ino, a.DataVersion, []string{"r"})
}

func (c churn) remove() error {
	at, err := c.anyPlace("f")
	if err != nil {
		return err
	}
	return c.Unlink(c.ctx, at.Dir, at.Name)
}

func (c churn) removeTree() error {
	at, err := c.anyPlace("")
	if err != nil {
		return err
	}
	return c.removeAll(at)
}

func (c churn) removeAll(at inode.Place) error {
	a, err := c.Lookup(c.ctx, at.Dir, at.Name)
	if err != nil {
		return err
	}
	for _, name := range []string{"a", "b", "c"} {
		_ = c.Unlink(c.ctx, a.Ino, "f"+name) // what is left shows in the rmdir
		_ = c.removeAll(inode.Place{Dir: a.Ino, Name: name})
	}
	return c.Rmdir(c.ctx, at.Dir, at.Name)
}

func (c churn) rename() error {
	prefix := []string{"", "f"}[c.rng.IntN(2)]
	from, err := c.anyPlace(prefix)
	if err != nil {
		return err
	}
	to, err := c.anyPlace(prefix)
	if err != nil {
		return err
	}
	return c.Rename(c.ctx, from, to, fs.RenameReplace)
}

func (c churn) link() error {
	a, err := c.anyFile()
	if err != nil {
		return err
	}
	to, err := c.anyPlace("f")
	if err == nil {
		_, err = c.Link(c.ctx, a.Ino, to.Dir, to.Name)
	}
	return err
}

func (c churn) overwrite() error {
	a, err := c.anyFile()
	if err == nil {
		_, err = c.SetAttr(c.ctx, a.Ino, fs.AttrChange{Size: new(uint64(0))})
	}
	return err
}

func (c churn) restore() error {
	var all []trash.Entry
	err := c.Catalog.Trash.List(c.ctx, func(page []trash.Entry) error {
		all = append(all, page...)
		return nil
	})
	if err != nil || len(all) == 0 {
		return err
	}
	e := all[c.rng.IntN(len(all))]
	return c.Trash().Restore(c.ctx, &e, e.Path)
}

func (c churn) damage() error {
	obj, err := c.anyObject()
	switch n := c.rng.IntN(5); {
	case err != nil:
		return err
	case n == 0:
		return c.Catalog.Objects.Hold(c.ctx, obj.ID)
	case n == 1:
		return c.Catalog.Objects.SetDamage(c.ctx, obj.ID, nil, false)
	default:
		return c.Catalog.Objects.SetDamage(c.ctx, obj.ID, []uint8{uint8(c.rng.IntN(2))}, n == 2)
	}
}

// repack moves some of an object's entries, which restored files may share with the trash.
func (c churn) repack() error {
	from, err := c.anyObject()
	if err != nil {
		return err
	}
	return c.write(func(id format.ObjectID) (err error) {
		for entry := range uint32(2 + c.rng.IntN(5)) {
			move := c.Catalog.Copies.MoveEntry(c.ctx, copies.EntryPlace{Object: from.ID, Entry: entry}, copies.EntryPlace{Object: id, Entry: entry})
			err = errors.Join(err, move)
		}
		return err
	})
}

func (c churn) collect() error {
	obj, err := c.anyObject()
	if err != nil {
		return err
	}
	condemned, err := c.Catalog.Objects.Condemn(c.ctx, obj.ID, func(now *format.Object) bool { return now.Writer == 0 })
	if !condemned || c.rng.IntN(2) == 0 {
		return err
	}
	return c.Catalog.Objects.Forget(c.ctx, obj.ID)
}

// recoverFile puts a file in the trash under a whole path, as a recovery does.
func (c churn) recoverFile() error {
	ino, err := c.Node.Node.Numbers.Next(false)
	if err != nil {
		return err
	}
	name := c.anyPath(format.MaxIndexedNames+3) + "/fa"
	return c.write(func(id format.ObjectID) error {
		return c.Catalog.Backup.ImportInode(c.ctx, &backup.Import{
			BackupRecord: format.BackupRecord{Ino: format.Ino(ino)}, Parts: twoParts(1, id, 0),
			Trash: []format.Trashed{{Version: 1, Size: 2 * block, Mode: syscall.S_IFREG | 0o600, Parent: format.RootIno, Name: name}},
		})
	})
}

// expire empties the trash, and drops the records of deletions.
func expire(t *testing.T, n *testvol.Node) {
	t.Helper()
	ctx := t.Context()
	must(t, n.StoreConfig(ctx, []byte(keepNone)))
	must(t, n.Catalog.Trash.Expire(ctx, trash.Expiry{
		Confirm: func(format.Label) (bool, error) { return true, nil }, Dropped: func(format.Label) error { return nil },
	}))
	testvol.Await(t, "the deleted directories to expire", func() bool {
		var left []format.Key
		must(t, n.Files.Deletions.Expire(ctx))
		must(t, n.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) (err error) {
			left, err = inode.FirstKeys(snap, format.DeletedDirKey(0), format.DeletedDirKey(0).EndOfZone(), 1)
			return err
		}))
		return len(left) == 0
	})
	must(t, n.StoreConfig(ctx, []byte(repoConfig)))
}

// churnAll has each node take some steps, all at once.
func churnAll(t *testing.T, seed uint64, steps int, nodes ...*testvol.Node) {
	t.Helper()
	var running sync.WaitGroup
	for i, n := range nodes {
		running.Go(func() {
			if err := (churn{n, t.Context(), rand.New(rand.NewPCG(seed, uint64(i)))}).run(steps); err != nil {
				t.Error(err)
			}
		})
	}
	running.Wait()
}

// compare returns how many searches of the trash have used its index.
func compare(t *testing.T, n *testvol.Node) (narrowed int) {
	t.Helper()
	must(t, n.Node.Leader.SyncAll(t.Context()))
	testcheck.Objects(t.Context(), t, n.Catalog, "r")
	return testcheck.Trash(t.Context(), t, n.Catalog)
}

func TestTheIndexesStayExactWithSeveralNodesAndACrash(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(2)) {
		c := testvol.New(t, 16, 8)
		leader, a, b := c.Join(), c.Join(), c.Join()
		must(t, a.StoreConfig(t.Context(), []byte(repoConfig)))
		churnAll(t, seed, 60, leader, a, b)
		leader.Crash()
		if compare(t, a) == 0 {
			t.Error("every search has read the whole trash")
		}
		expire(t, b)
		churnAll(t, seed+1000, 30, a, b)
		compare(t, b)
		c.Stop()
		testcheck.Volume(t, c.Volume())
	}
}

// upgraded returns a disk whose volume was filled before it had the feature.
func upgraded(t *testing.T, seed uint64) *faulty.Disk {
	const mib = 1 << 20 / block
	disk := faulty.NewDisk(25 * mib)
	_, err := volume.Format(disk.Attach(), volume.Layout{MetaBlocks: 16 * mib, Without: format.AllFeatures})
	must(t, err)
	c := testvol.On(t, disk)
	n := c.Join()
	must(t, n.StoreConfig(t.Context(), []byte(repoConfig)))
	churnAll(t, seed, 100, n)
	if more, err := n.Catalog.BuildIndex(t.Context(), 1); more || err != nil || compare(t, n) > 0 {
		t.Fatal("a volume without the feature has an index:", more, err)
	}
	c.Stop()
	testcheck.Volume(t, c.Volume())
	_, err = c.Volume().Upgrade()
	must(t, err)
	return disk
}

func TestTheIndexesAreBuiltBesideOtherWork(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(1)) {
		c := testvol.On(t, upgraded(t, seed))
		a, b, user := c.Join(), c.Join(), c.Join()
		var building sync.WaitGroup
		for _, n := range []*testvol.Node{a, b} {
			building.Go(func() {
				if err := build(t.Context(), n, 1); err != nil {
					t.Error(err)
				}
			})
		}
		churnAll(t, seed+1000, 40, user)
		building.Wait()
		if compare(t, user) == 0 {
			t.Error("every search has read the whole trash")
		}
		expire(t, user)
		c.Stop()
		testcheck.Volume(t, c.Volume())
	}
}

// build commits each step, so that a power cut can fall between any two.
func build(ctx context.Context, n *testvol.Node, limit int) (err error) {
	for more := true; more && err == nil; {
		more, err = n.Catalog.BuildIndex(ctx, limit)
		err = errors.Join(err, n.Node.Commits.Sync(ctx))
	}
	return err
}

func TestBuildingTheIndexesSurvivesAPowerCutAtEveryStep(t *testing.T) {
	t.Parallel()
	disk, ctx := upgraded(t, 7), t.Context()
	var cuts []*faulty.Disk
	var mu sync.Mutex
	c := testvol.On(t, disk)
	building := false
	n := c.JoinWatched(func(op testvol.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if building && op.Verb == testvol.Flush {
			cuts = append(cuts, disk.Crash(uint64(len(cuts))))
		}
		return nil
	})
	mu.Lock()
	building = true
	mu.Unlock()
	must(t, build(ctx, n, 20))
	c.Stop()
	mu.Lock()
	defer mu.Unlock()
	unfinished := 0
	for i, cut := range cuts {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			c := testvol.On(t, cut)
			testcheck.Volume(t, c.Volume())
			n := c.Join()
			needed, err := n.Catalog.NeedsIndexing(ctx)
			must(t, err)
			if needed {
				unfinished++
				testcheck.Objects(ctx, t, n.Catalog, "r")
				churnAll(t, uint64(i), 10, n)
			}
			must(t, build(ctx, n, 20))
			compare(t, n)
			c.Stop()
			testcheck.Volume(t, c.Volume())
		})
	}
	if unfinished < 4 {
		t.Errorf("only %d of %d power cuts came before the end", unfinished, len(cuts))
	}
}

func TestAMovedReferenceOfARestoredFileCountsAsDropped(t *testing.T) {
	t.Parallel()
	n, ctx := testvol.New(t, 16, 8).Join(), t.Context()
	must(t, n.StoreConfig(ctx, []byte(repoConfig)))
	c := churn{n, ctx, rand.New(rand.NewPCG(1, 1))}
	must(t, c.recoverFile())
	must(t, c.restore())
	old, err := c.anyObject()
	must(t, err)
	must(t, c.write(func(id format.ObjectID) error {
		return n.Catalog.Copies.MoveEntry(ctx, copies.EntryPlace{Object: old.ID}, copies.EntryPlace{Object: id})
	}))
	now, err := n.Catalog.Objects.Get(ctx, old.ID)
	if err != nil || now.Dropped <= old.Dropped || len(now.Successors) != 1 || now.Live != (format.LiveShare{Entries: 1, Bytes: block}) {
		t.Fatalf("the old object is %+v, %v", now, err)
	}
}

func TestAFullVolumeKeepsItsAnswersAndBuildsTheIndexesLater(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.On(t, upgraded(t, 3)), t.Context()
	n := c.Join()
	_, err := n.Catalog.BuildIndex(ctx, 10)
	must(t, err)
	noise, value := rand.NewChaCha8([32]byte{}), make([]byte, 60000)
	files := 0
	for ; err == nil; files++ {
		var a inode.Attr
		_, _ = noise.Read(value) // never fails
		a, err = n.Make(ctx, format.RootIno, fmt.Sprint("filler", files), fs.Spec{Mode: 0o644})
		if err == nil {
			err = n.SetXattr(ctx, a.Ino, "user.noise", value, 0)
		}
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	if err := build(ctx, n, 10); err != nil && !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	churnAll(t, 4, 40, n) // of which what deletes, or records damage, still works
	compare(t, n)
	for i := range files - 1 {
		must(t, n.Unlink(ctx, format.RootIno, fmt.Sprint("filler", i)))
	}
	must(t, build(ctx, n, 10))
	compare(t, n)
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func TestASearchCostsTheLesserOfTheTreeAndTheTrash(t *testing.T) {
	t.Parallel()
	n, ctx := testvol.New(t, 16, 8).Join(), t.Context()
	must(t, n.StoreConfig(ctx, []byte(repoConfig)))
	dir, err := n.Make(ctx, format.RootIno, "tree", fs.Spec{Mode: syscall.S_IFDIR | 0o755})
	must(t, err)
	const files = 3000
	for i := range files {
		_, err := n.Make(ctx, dir.Ino, fmt.Sprint(i), fs.Spec{Mode: 0o644})
		must(t, err)
	}
	addTrash := func(parent format.Ino, count int) {
		must(t, churn{Node: n, ctx: ctx}.write(func(id format.ObjectID) error {
			for i := range uint32(count) {
				ino, err := n.Node.Numbers.Next(false)
				must(t, err)
				must(t, n.Catalog.Backup.ImportInode(ctx, &backup.Import{
					BackupRecord: format.BackupRecord{Ino: format.Ino(ino)},
					Parts:        []format.Part{{Version: 1, Repo: "r", Last: true, Object: id, Entry: i}},
					Trash:        []format.Trashed{{Version: 1, Mode: syscall.S_IFREG, Parent: parent, Name: fmt.Sprint("gone", i)}},
				}))
			}
			return nil
		}))
	}
	search := func() (passed int, reads uint64) {
		before := n.Node.ItemsRead()
		must(t, n.Catalog.Trash.Search(ctx, trash.Scope{Paths: []string{"tree"}, Below: true}, func(page []trash.Entry) error {
			passed += len(page)
			return nil
		}))
		return passed, n.Node.ItemsRead() - before
	}
	addTrash(dir.Ino, 3)
	if passed, reads := search(); passed != 3 || reads > files {
		t.Errorf("with a small trash, it passes %d entries and reads %d items", passed, reads)
	}
	addTrash(format.RootIno, 1100)
	if passed, _ := search(); passed != 3 {
		t.Errorf("with a large trash, it passes %d entries", passed)
	}
}

func TestASelectionLongerThanARunHasEachObjectOnce(t *testing.T) {
	if os.Getenv("SCOUT_SOAK") != "1" {
		t.Skip("it takes long; set SCOUT_SOAK=1")
	}
	n, ctx := testvol.New(t, 64, 8).Join(), t.Context()
	const count = 140000
	idOf := func(i uint64) format.ObjectID { return format.FirstObjectID(format.Key{ID: i}) }
	for i := range uint64(count) {
		must(t, n.Catalog.Objects.Import(ctx, format.Object{ID: idOf(1 + i), Repo: "r", Placement: make([]byte, i%2)}))
	}
	must(t, n.Node.Commits.Sync(ctx))
	seen := map[format.ObjectID]bool{}
	unused := objects.Unused("r", &format.MetadataBackup{}).With(map[format.ObjectID]bool{idOf(count): true})
	must(t, n.Catalog.Objects.Each(ctx, unused, func(obj *format.Object) error {
		if seen[obj.ID] {
			return fmt.Errorf("object %s comes twice", obj.ID)
		}
		seen[obj.ID] = true
		return nil
	}))
	if len(seen) != count {
		t.Errorf("%d objects of %d", len(seen), count)
	}
}
