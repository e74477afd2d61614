// Package testvol runs several nodes of a volume in one process, on a disk in
// memory, for the tests of the layers above the node.
package testvol

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Cluster is a volume and the nodes that have joined it.
type Cluster struct {
	Disk      *faulty.Disk
	Elections *election.Local
	// Options is what each new node starts from. With no Process, each gets one from StartProcess.
	Options node.Options
	// Clock, if set, is the host clock of each new node.
	Clock inode.HostClock
	// Copies is what each new node heals from.
	Copies inode.CopyReader

	t     testing.TB
	nodes []*Node
}

// A Node is a member with its file system. Its own calls are root's, and no namespace binds them.
type Node struct {
	fs.Session
	Node    *node.Node
	Files   *fs.FS
	Inodes  *inode.Store
	Catalog *catalog.Catalog

	coordinator election.Coordinator
	endProcess  func()
	stop        sync.Once
}

// As returns the session of a user whose modes a kernel has checked.
func (n *Node) As(who inode.Caller) fs.Session { return n.Files.MountSession(who) }

// StoreConfig stores any text as the configuration, durably. It checks and applies nothing.
func (n *Node) StoreConfig(ctx context.Context, text []byte) error {
	return n.Inodes.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(format.ItemConfig.Key(), lock.Write); err != nil {
			return err
		}
		o.Put(format.ItemConfig.Key(), text)
		return o.Checkpoint()
	})
}

// noAgents is a volume's agents where none will ever run.
type noAgents struct{ inode.CopyReader }

// noCopies is the copies of a volume that has no repos.
type noCopies struct{}

func (noCopies) ReadCopy(context.Context, format.Label, format.Run) ([]byte, error) { return nil, nil }

func (noCopies) ReadOutsideCopy(context.Context, format.Label, format.Run) ([]byte, error) {
	return nil, node.ErrNoAgent
}

func (noAgents) Stage(context.Context, format.Ino, uint64, uint64) error { return filedata.ErrOffline }

func (noAgents) StageFiles(context.Context, []format.Ino) ([]error, error) {
	return nil, filedata.ErrOffline
}

func (noAgents) MakeRoom(context.Context, uint64, bool) error { return syscall.ENOSPC }

// New formats a volume with regions of the given sizes in MiB.
func New(t testing.TB, metaMiB, dataMiB uint64) *Cluster {
	t.Helper()
	const mib = 1 << 20 / blockdev.BlockSize
	disk := faulty.NewDisk((1 + metaMiB + dataMiB) * mib)
	if _, err := volume.Format(disk.Attach(), volume.Layout{MetaBlocks: metaMiB * mib}); err != nil {
		t.Fatal(err)
	}
	return On(t, disk)
}

// On returns a cluster with no nodes yet, on a disk that holds a volume.
func On(t testing.TB, disk *faulty.Disk) *Cluster {
	c := &Cluster{Disk: disk, Elections: election.NewLocal(), Copies: noCopies{}, t: t}
	c.Options = node.Options{CacheBytes: 8 << 20, Log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))}
	return c
}

// Volume opens the volume as one more host would.
func (c *Cluster) Volume() *volume.Volume {
	c.t.Helper()
	v, err := volume.OnDevice(c.Disk.Attach())
	if err != nil {
		c.t.Fatal(err)
	}
	return v
}

// Join adds a node.
func (c *Cluster) Join() *Node {
	c.t.Helper()
	n, err := c.TryJoin(c.Disk.Attach())
	if err != nil {
		c.t.Fatal(err)
	}
	return n
}

// TryJoin adds a node that reaches the disk through dev. Reads of offline data fail on it.
func (c *Cluster) TryJoin(dev blockdev.Device) (*Node, error) {
	v, err := volume.OnDevice(dev)
	if err != nil {
		return nil, err
	}
	return c.TryJoinVolume(v)
}

// JoinWatched adds a node whose device operations pass through before; see Watch.
func (c *Cluster) JoinWatched(before func(Op) error) *Node {
	c.t.Helper()
	n, err := c.TryJoin(Watch(c.Disk.Attach(), before))
	if err != nil {
		c.t.Fatal(err)
	}
	return n
}

// TryJoinVolume is TryJoin for an open volume, which may be on two devices.
func (c *Cluster) TryJoinVolume(v *volume.Volume) (_ *Node, err error) {
	o := c.Options
	o.Volume, o.Coordinator = v, c.Elections.Join()
	n := &Node{coordinator: o.Coordinator, endProcess: func() {}}
	if o.Process == (process.ID{}) {
		o.Process, n.endProcess = StartProcess(c.t)
	}
	c.t.Cleanup(func() {
		if n.Files != nil {
			n.Crash() // before its process ends
		}
	})
	n.Node, err = node.Join(context.Background(), o)
	if err != nil {
		n.endProcess()
		return nil, errors.Join(err, o.Coordinator.Close())
	}
	n.Inodes = inode.NewStore(n.Node, o.Log)
	n.Inodes.Clock = cmp.Or(c.Clock, n.Inodes.Clock)
	n.Catalog = catalog.New(n.Inodes)
	n.Files = fs.New(n.Inodes, noAgents{c.Copies})
	n.Session = n.Files.Maintenance()
	c.nodes = append(c.nodes, n)
	return n, nil
}

// Stop has every node commit and leave.
func (c *Cluster) Stop() {
	c.t.Helper()
	for _, n := range c.nodes {
		if err := n.Leave(); err != nil {
			c.t.Fatal(err)
		}
	}
}

// Leave commits and leaves the volume.
func (n *Node) Leave() (err error) {
	n.stop.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		n.Files.Close()
		err = errors.Join(n.Node.Close(ctx), n.coordinator.Close())
		n.endProcess()
	})
	return err
}

// Crash stops the node without committing or leaving.
func (n *Node) Crash() {
	n.stop.Do(func() {
		n.Node.Abandon()
		n.Files.Close()
		_ = n.coordinator.Close() // one in memory cannot fail
		n.endProcess()
	})
}

// Await fails the test unless ready comes true within half a minute.
func Await(t testing.TB, what string, ready func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !ready(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

// Scale returns how many rounds a seeded test should run: n, or 20 times that with SCOUT_SOAK=1.
func Scale(n int) int {
	if os.Getenv("SCOUT_SOAK") == "1" {
		return 20 * n
	}
	return n
}
