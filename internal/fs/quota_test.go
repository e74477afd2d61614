package fs_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/accounts"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

var ann, bob = inode.Caller{UID: 7, GID: 70}, inode.Caller{UID: 8, GID: 80}

func TestEachKindOfQuotaStopsAtItsLimit(t *testing.T) {
	for account, section := range map[string]string{
		"n": "[namespace.n]\npath = 'n'", "user 7": "[quota.user.7]", "group 70": "[quota.group.default]",
	} {
		t.Run(account, func(t *testing.T) {
			c, a, b := twoNodes(t, "")
			a.Mkdir("n")
			must(t, a.Add(ann, "n/old", 4))
			b.Configure(section + "\nmax_bytes = '40K'\nmax_files = 3")

			must(t, a.Add(ann, "n/f", 5))
			wantErr(t, "past the bytes", a.Append("n/f", 2), syscall.EDQUOT)
			must(t, a.Append("n/f", 1))
			wantErr(t, "on the other node", b.Append("n/f", 1), syscall.EDQUOT)
			wantErr(t, "fallocate", b.Allocate(t.Context(), b.Ino("n/f"), fs.Allocation{Length: 1 << 40}), syscall.EDQUOT)
			must(t, b.Add(ann, "n/empty", 0))
			wantErr(t, "past the files", b.Add(ann, "n/more", 0), syscall.EDQUOT)
			must(t, b.Ln("n/f", "n/again"))
			must(t, b.Set("n/empty", fs.AttrChange{Size: new(uint64(1 << 40))}))
			must(t, a.Add(root, "other", 20))
			a.WantUse(account, 10, 3)

			must(t, b.Rm("n/old"))
			must(t, a.Add(ann, "n/new", 4))
			b.Configure(section + "\nmax_bytes = '4K'\nmax_files = 1")
			must(t, a.Set("n/f", fs.AttrChange{Mode: new(uint32(0o600)), Size: new(uint64(5 * block))}))
			must(t, a.Mv("n/new", "n/empty"))
			_, err := a.Write(t.Context(), a.Ino("n/f"), []byte("in place"), 0, fs.WriteOptions{})
			must(t, err)
			b.WantUse(account, 9, 2)
			finish(t, c)
		})
	}
}

func TestARefusedWriteChangesNothing(t *testing.T) {
	c, a, _ := twoNodes(t, "[quota.user.7]\nmax_bytes = '4K'")
	must(t, a.Add(ann, "f", 1))
	_, err := a.Write(t.Context(), a.Ino("f"), bytes.Repeat([]byte{1}, 2*block), 0, fs.WriteOptions{})
	wantErr(t, "write", err, syscall.EDQUOT)
	got := make([]byte, 2*block)
	n, _, err := a.Read(t.Context(), a.Ino("f"), got, 0, filedata.ReadOptions{})
	if err != nil || !bytes.Equal(got[:n], make([]byte, block)) {
		t.Fatalf("read %d bytes that start with %d, error %v", n, got[0], err)
	}
	finish(t, c)
}

func TestChownMovesUse(t *testing.T) {
	c, a, b := twoNodes(t, "[quota.user.default]\nmax_bytes = '16K'\n[quota.user.7]")
	must(t, errors.Join(a.Add(ann, "small", 3), a.Add(ann, "large", 5)))
	wantErr(t, "chown", b.Set("large", fs.AttrChange{UID: &bob.UID}), syscall.EDQUOT)
	must(t, b.Set("small", fs.AttrChange{UID: &bob.UID}))
	a.WantUse("user 7", 5, 1)
	a.WantUse("user 8", 3, 1)
	a.WantUse("group 70", 8, 2)
	finish(t, c)
}

func TestAnOpenFileCountsUntilItIsFreed(t *testing.T) {
	c, a, b := twoNodes(t, "")
	must(t, a.Add(ann, "f", 2))
	f, _, err := a.Open(t.Context(), a.Ino("f"))
	must(t, errors.Join(err, b.Rm("f")))
	b.WantUse("user 7", 2, 1)
	must(t, f.Close(t.Context()))
	b.WantUse("user 7", 0, 0)
	finish(t, c)
}

// fill has four writers on each node make files until they are refused.
func fill(t *testing.T, nodes ...pathFS) {
	var wg sync.WaitGroup
	for i := range 4 * len(nodes) {
		n, name := nodes[i%len(nodes)], fmt.Sprint("d", i)
		n.Mkdir(name)
		dir := n.Ino(name)
		wg.Go(func() {
			var err error
			for j := 0; err == nil; j++ {
				_, err = n.As(ann).Make(t.Context(), dir, fmt.Sprint(j), fs.Spec{Mode: 0o644})
			}
			if !errors.Is(err, syscall.EDQUOT) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}

func TestOvershootIsBounded(t *testing.T) {
	const config = "[quota.user.7]\nmax_files = 1000"
	c, a, _ := twoNodes(t, config)
	fill(t, a)
	a.WantUse("user 7", 0, 1000)
	finish(t, c)

	c, a, b := twoNodes(t, config)
	fill(t, a, b)
	if files := a.Uses()["user 7"].Files; files < 1000 || files > 1000+10+4 {
		t.Errorf("two nodes made %d files", files)
	}
	finish(t, c)
}

func TestALimitThatIsFarOffCostsNoCommits(t *testing.T) {
	c, a, _ := twoNodes(t, "[namespace.n]\npath = 'n'\nmax_files = 1000000\nmax_bytes = '1T'")
	commits := func() uint64 {
		status, err := a.Node.Node.Leader.Status(t.Context())
		must(t, err)
		return status.GetRequests()
	}
	before := commits()
	for i := range 1000 {
		must(t, a.Add(ann, fmt.Sprint("n/", i), 1))
	}
	if made := commits() - before; made > 100 {
		t.Errorf("1000 files took %d commits", made)
	}
	finish(t, c)
}

func TestTheSharesOfDepartedNodesAreFolded(t *testing.T) {
	c, a, b := twoNodes(t, "")
	const users = 600 // two steps' worth, with the groups
	for i := range uint32(users) {
		must(t, b.Add(inode.Caller{UID: i + 1, GID: i + 1}, fmt.Sprint(i), 0))
	}
	gone := newPathFS(c.Join(), t)
	must(t, errors.Join(gone.Rm("0"), gone.Add(ann, "x", 1), a.Add(ann, "y", 1), gone.Leave(), b.Leave()))
	must(t, accounts.Fold(t.Context(), a.Inodes))
	a.WantRecount()

	items := map[format.MemberID]int{}
	must(t, a.Node.Node.ReadCommitted(t.Context(), func(snap node.Snapshot) error {
		clear(items)
		return snap.Scan(format.FirstUsageKey(), format.FirstUsageKey().EndOfZone(), func(k format.Key, _ []byte) (bool, error) {
			items[format.MemberID(k.A)]++
			return true, nil
		})
	}))
	if !maps.Equal(items, map[format.MemberID]int{format.Departed: 2 * (users - 1), a.Node.Node.ID(): 2}) {
		t.Errorf("items by member: %v", items)
	}
	finish(t, c)
}

// A churn applies random operations, of which many are refused.
type churn struct {
	rng *rand.Rand
	// The inodes that it has made. Some are gone.
	dirs, files []format.Ino
	// oneSide says that no border runs between them.
	oneSide bool
}

func (r *churn) step(n pathFS) {
	ctx, pick := n.T.Context(), func(from []format.Ino) format.Ino { return from[len(from)-1-r.rng.IntN(min(len(from), 40))] }
	place := func() inode.Place {
		return inode.Place{Dir: r.dirs[r.rng.IntN(len(r.dirs))], Name: fmt.Sprint(r.rng.IntN(4))}
	}
	who := inode.Caller{UID: r.rng.Uint32N(3), GID: r.rng.Uint32N(3)}
	at, file, offset, length := place(), pick(r.files), r.rng.Uint64N(8*block), 1+r.rng.Uint64N(4*block)
	var a inode.Attr
	var err error
	switch r.rng.IntN(14) {
	case 0, 1, 2:
		if a, err = n.As(who).Make(ctx, at.Dir, at.Name, fs.Spec{Mode: 0o644}); err == nil {
			r.files = append(r.files, a.Ino)
		}
	case 3:
		if a, err = n.As(who).Make(ctx, at.Dir, at.Name, fs.Spec{Mode: syscall.S_IFDIR | 0o755}); err == nil {
			r.dirs = append(r.dirs, a.Ino)
		}
	case 4, 5:
		_, err = n.Write(ctx, file, make([]byte, length), offset, fs.WriteOptions{})
	case 6:
		err = n.Allocate(ctx, file, fs.Allocation{Offset: offset, Length: length, Zero: who.UID > 0, NoBlocks: who.UID > 1, KeepSize: who.GID > 0})
	case 7:
		_, err = n.SetAttr(ctx, file, fs.AttrChange{Size: &offset})
	case 8:
		_, err = n.SetAttr(ctx, file, fs.AttrChange{UID: &who.UID, GID: &who.GID})
	case 9:
		_, err = n.Link(ctx, file, at.Dir, at.Name)
	case 10:
		if err = n.Unlink(ctx, at.Dir, at.Name); errors.Is(err, syscall.EISDIR) {
			err = n.Rmdir(ctx, at.Dir, at.Name)
		}
	default:
		err = n.Rename(ctx, at, place(), fs.RenameMode(r.rng.IntN(3)))
	}
	expected := []error{
		nil, syscall.EDQUOT, syscall.EXDEV, syscall.ESTALE, syscall.ENOENT, syscall.EEXIST,
		syscall.EISDIR, syscall.ENOTDIR, syscall.ENOTEMPTY, syscall.EINVAL,
	}
	if !slices.Contains(expected, err) || r.oneSide && errors.Is(err, syscall.EXDEV) {
		n.T.Error(err)
	}
}

func TestUseEqualsARecount(t *testing.T) {
	for seed := range uint64(testvol.Scale(2)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c, a, b := twoNodes(t, "[namespace.x]\npath = 'x'\nmax_files = 20\n[namespace.y]\npath = 'y'\nmax_bytes = '60K'\n[quota.user.1]\nmax_bytes = '50K'")
			nodes := []pathFS{a, b}
			must(t, a.Add(root, "first", 1))
			r := churn{rng: rand.New(rand.NewPCG(seed, 0)), dirs: []format.Ino{format.RootIno, a.Ino("x"), a.Ino("y")}, files: []format.Ino{a.Ino("first")}}
			for round := range 3 {
				for range 250 {
					r.step(nodes[r.rng.IntN(2)])
				}
				if round == 1 {
					nodes[1].Crash()
					nodes[1] = newPathFS(c.Join(), t)
				}
				must(t, accounts.Fold(t.Context(), nodes[1].Inodes))
				nodes[round%2].WantRecount("x", "y")
			}
			finish(t, c)
		})
	}
}
