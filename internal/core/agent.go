package core

import (
	"context"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An Agent moves file contents between the volume and the archive, for all
// nodes. Its methods are called concurrently, from the moment of joining, and a
// request may come twice. An error reaches the caller as its text, and as EIO
// unless it is ENOSPC, ESTALE, EISDIR, EINVAL or ErrVersionMoved.
type Agent interface {
	// Stage returns once a range of a file is online.
	Stage(ctx context.Context, ino Ino, offset, length uint64) error
	// StageFiles serves Client.StageFiles, for up to 10,000 files.
	StageFiles(ctx context.Context, inos []Ino) (failures []error, err error)
	// Archive serves Client.Archive, for up to 10,000 files.
	Archive(ctx context.Context, inos []Ino) (failures []error, err error)
	// Serve answers Client.AskAgent. An agent refuses the methods that it does not know.
	Serve(ctx context.Context, method string, request []byte, send func(answer []byte) error) error
}

// What only an agent needs.
type (
	// Catalog is the volume's record of objects, and of the copies that they hold.
	Catalog = posix.Catalog
	// ObjectID names an object in a repo.
	ObjectID = format.ObjectID
	// Object is the catalogue's record of an object.
	Object = format.Object
	// Part is a stretch of a copy, held by one entry of an object.
	Part = format.Part
	// Run is some bytes of a file with no hole among them.
	Run = format.Run
	// Piece is one read of Catalog.ReadPieces.
	Piece = posix.Piece

	// Backlog is the agent's cursor, and the tasks that it has left behind that.
	Backlog = posix.Backlog
	// Candidate is what the agent needs to know to judge an inode.
	Candidate = posix.Candidate
	// Task is an inode that the agent must come back to.
	Task = format.Task

	// Staging is the stored requests to stage files before they are read.
	Staging = posix.Staging
)

// ErrNoObject means that an object is not, or is no longer, in the catalogue.
var ErrNoObject = posix.ErrNoObject

// ErrClaimed means that another node has claimed some work.
var ErrClaimed = election.ErrClaimed

// Claim marks some work as this node's, until release is called, the node fails, or it
// has been silent for about two seconds. It returns ErrClaimed if the work is another
// node's, and other errors while etcd is away. A claim saves work and guards
// nothing: two nodes may have the same one after an outage of etcd.
func (c *Client) Claim(ctx context.Context, name string) (release func(), err error) {
	unclaim, err := c.coordinator.Claim(ctx, name)
	if err != nil {
		return nil, err
	}
	// The caller may be stuck in I/O on a hung path when the node is put out.
	// Its claim must not keep others from the work until that path returns.
	stop := context.AfterFunc(c.node.Context(), unclaim)
	return func() {
		stop()
		unclaim()
	}, nil
}

// Staging returns the stored requests to stage, which the volume's agents share.
func (c *Client) Staging() *Staging { return c.fs.Staging() }

// Catalog returns the volume's catalogue. What it is told about a copy, it believes.
func (c *Client) Catalog() *Catalog { return c.fs.Catalog() }

// Backlog returns the backlog that the volume's agents share.
func (c *Client) Backlog() *Backlog { return c.fs.Backlog() }
