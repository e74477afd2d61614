package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/fuse"
	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/units"
)

func mountCommand() *cobra.Command {
	var n node
	var options []string
	cmd := &cobra.Command{
		Use:   "mount DEVICE DIR",
		Short: "Mount a volume, as one of its nodes",
		Long: `Mount a volume, as one of its nodes. A dead Scout mount at DIR is replaced.

On SIGTERM, Ctrl-C or umount, the node commits, leaves the volume and exits 0.
Nodes on several hosts must all name the same etcd cluster.`,
		Example: `  scoutd mount volume.img /mnt/scout
  scoutd mount /dev/sdb /mnt/scout --etcd http://10.0.0.1:2379 --daemon`,
		Args: cli.Args("DEVICE", "DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return n.run(cmd, func(ctx context.Context) error { return n.mount(ctx, args[0], args[1], options) })
		},
	}
	n.addFlags(cmd, mountCache)
	n.MemoryBytes = mountMemory
	cmd.Flags().Var(sizeOrZero{(*cli.Size)(&n.MemoryBytes)}, "memory", "most memory to borrow for hot and loaded file data; 0 for none")
	n.maxInodes = kernelcache.DefaultMaxInodes
	cmd.Flags().Var(&n.maxInodes, "cache-inodes", "how many inodes the kernel may keep; each takes about 340 bytes of this process")
	cmd.Flags().StringArrayVarP(&options, "options", "o", nil, "comma-separated mount `options`: ro, allow_other, noallow_other, nosuid, nodev, noexec, noatime, syncfs, nosyncfs, nouring")
	return cmd
}

// sizeOrZero is a size that may be 0, as a flag.
type sizeOrZero struct{ *cli.Size }

func (s sizeOrZero) Set(text string) error {
	size, err := units.ParseSize(text)
	if err == nil {
		*s.Size = cli.Size(size)
	}
	return err
}

// inodeLimit is the most inodes that a kernel may keep, as a flag.
type inodeLimit int

// With fewer, the kernel would be asked to forget inodes as fast as it learns of them.
const minInodeLimit = 1024

func (l *inodeLimit) Set(text string) error {
	count, err := units.ParseCount(text)
	if err != nil || count < minInodeLimit || count > math.MaxInt32 {
		return fmt.Errorf("use a number from %d to %d", minInodeLimit, math.MaxInt32)
	}
	*l = inodeLimit(count)
	return nil
}

func (l *inodeLimit) String() string { return strconv.Itoa(int(*l)) }

func (*inodeLimit) Type() string { return "number" }

// extraBytes is the memory that the limit needs beyond what the default does.
func (l inodeLimit) extraBytes() int64 {
	return max(0, int64(l)-kernelcache.DefaultMaxInodes) * kernelcache.InodeBytes
}

func (n *node) mount(ctx context.Context, device, dir string, options []string) error {
	source, err := filepath.Abs(device)
	if err != nil {
		return err
	}
	m, err := fuse.New(dir, fuse.Options{Source: source, Options: options, MaxInodes: int(n.maxInodes), Log: n.Log})
	if err != nil {
		return err
	}
	n.Mount, n.OnRevoke = m.Dir(), m.Cache.Invalidator.Revoke
	c, err := n.join(ctx, device)
	if err != nil {
		return err
	}
	if err := m.Start(fuse.Parts{Files: c.Files, Inodes: c.Inodes, Node: c.Node, Cluster: c.Cluster}); err != nil {
		return n.leave(c, err)
	}
	return n.leave(c, n.serve(ctx, c, m))
}

// serve returns once the mount has been stopped, for whatever reason.
func (n *node) serve(ctx context.Context, c *member.Member, m *fuse.Mount) (err error) {
	defer func() { err = errors.Join(err, m.Stop()) }()
	major, minor := m.Conn.Device()
	server, err := socket.Serve(c, socket.Options{Major: major, Minor: minor, ReadOnly: m.Conn.ReadOnly, Log: n.Log})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	if err := n.ready(fmt.Sprintf("node %d is mounted at %s", c.Node.ID(), cli.Quote(m.Dir()))); err != nil {
		return err
	}
	m.Ready()
	select {
	case <-ctx.Done():
	case <-m.Done():
	case <-c.Done():
	}
	return nil
}
