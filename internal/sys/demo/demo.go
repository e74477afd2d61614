// Package demo runs a whole cluster in one folder, for scoutd up.
//
// The folder holds the volume's image, its configuration, a repo and the mount points.
// Whatever is missing is made, and nothing that is there is replaced, so a second run has
// the files of the first. Each node is a child process that runs this same program.
//
// The supervisor and its children all hold a lock on the folder, so no second run starts
// until the last of them has gone. If the supervisor is killed, the kernel tells the
// children to stop. A child that ends is not started again, so that a failover can be tried.
package demo

import (
	"context"
	"fmt"
	"log/slog"
	"time"
)

// A Backend is what the supervisor needs of the file system itself.
type Backend interface {
	// CheckSize refuses a size in bytes of which no volume can be made.
	CheckSize(size int64) error
	// CheckConfig refuses a configuration that is not valid.
	CheckConfig(text []byte) error
	// Format makes a volume in a new image file.
	Format(image string, size int64) error
	// Config returns the configuration of a mounted volume, which is empty if it has none.
	Config(ctx context.Context, mount string) ([]byte, error)
	// ApplyConfig replaces it.
	ApplyConfig(ctx context.Context, mount string, text []byte) (warnings []string, err error)
	// ClearDeadMount removes a mount whose node has ended.
	ClearDeadMount(dir string) error
	// AbortMount ends a mount's connection, so that its killed node can exit.
	AbortMount(dir string) error
}

// Options describe a cluster. All fields must be set.
type Options struct {
	Backend Backend
	// Size is that of the volume in bytes, if one has to be made.
	Size int64
	// Mounts is how many nodes mount the volume. The agent is one more.
	Mounts int
	// Flags returns further flags for a node. The mounts count from 0, and the agent is last.
	Flags func(node int) []string
	// StopTimeout is how long a node gets to stop before it is killed.
	StopTimeout time.Duration
}

// A Cluster is a locked folder and the nodes that run in it. It is for one goroutine at a time.
type Cluster struct {
	options  Options
	folder   *folder
	children []*child    // that have started and have not been seen to end, oldest first
	exits    chan *child // has room for every child
}

// Open locks the folder, and makes its volume if there is none. The caller must call Close.
func Open(dir string, o Options) (*Cluster, error) {
	f, err := openFolder(dir, o.Size, o.Backend)
	if err != nil {
		return nil, err
	}
	return &Cluster{options: o, folder: f, exits: make(chan *child, o.Mounts+1)}, nil
}

// Start starts the mounts, applies the configuration and starts the agent. It returns the
// mount points once all are ready. After an error, Close stops those that did start.
func (c *Cluster) Start(ctx context.Context, log *slog.Logger) (mounts []string, err error) {
	for i := range c.options.Mounts {
		name := fmt.Sprint("node", i+1)
		dir, err := c.folder.mountPoint(name)
		if err != nil {
			return nil, err
		}
		if err := c.startChild(ctx, name, dir, "mount", c.folder.image, dir); err != nil {
			return nil, err
		}
		mounts = append(mounts, dir)
	}
	if err := c.folder.configure(ctx, mounts[0], log); err != nil {
		return nil, err
	}
	if err := c.startChild(ctx, "agent", "", "archive", c.folder.image); err != nil {
		return nil, err
	}
	return mounts, nil
}
