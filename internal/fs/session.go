package fs

import (
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/fs/tiering"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Session is the one way to the files of a volume: for a mount, for scoutctl, for
// scoutctl cp and for package client. It knows who is calling, and why. From that it
// checks modes, ACLs, the sticky bit, the immutable and append-only flags and the
// permissions of namespaces, each under the lock of the inode that it concerns.
//
// A change made on this node takes no lock away from it, so the node's kernel would
// not hear of it. A Session tells the kernel itself, unless it serves that kernel.
//
// A Session is a small value, cheap to make for each request, and safe for concurrent
// use. It has no descriptors, so it checks each read and write as an open would.
// The zero Session refuses every call with ErrNoActor.
type Session struct {
	files *FS
	store *inode.Store
	actor inode.Actor
}

// Session returns a session that makes all checks itself.
func (fs *FS) Session(who inode.Caller, purpose inode.Purpose) Session {
	return Session{files: fs, store: fs.store, actor: inode.Actor{Caller: who, Purpose: purpose}}
}

// MountSession returns the session for a request from this node's kernel. The kernel
// has checked modes and ACLs already, and keeps its own caches in step with the reply.
func (fs *FS) MountSession(who inode.Caller) Session {
	return Session{files: fs, store: fs.store, actor: inode.Actor{Caller: who, Purpose: inode.Interactive, FromKernel: true}}
}

// Maintenance returns the session for the volume's own work, such as archiving. It is root's.
func (fs *FS) Maintenance() Session { return fs.Session(inode.Caller{}, inode.Maintenance) }

// Query returns the queries that need no walk by the caller: changes, find, du, quotas and the paths of inodes.
func (s Session) Query() query.View { return query.NewView(s.store, s.actor) }

// Tiering returns the calls that choose where a file's data is kept: pins, staging and the memory tier.
func (s Session) Tiering() tiering.Control { return tiering.NewControl(s.store, s.actor) }

// number returns an unused number, for an inode or for the position of a name.
func (s Session) number(forDirectory bool) (uint64, error) {
	if err := s.actor.Check(); err != nil {
		return 0, err
	}
	return s.store.Node.Numbers.Next(forDirectory)
}

// invalidate has this node's kernel drop the attributes and pages of inodes that a call has changed.
// The call holds no lock by then, because the kernel may first write pages back. It skips inode 0.
func (s Session) invalidate(inos ...format.Ino) {
	if s.actor.FromKernel || s.actor.Check() != nil {
		return
	}
	for _, ino := range inos {
		if ino != 0 {
			s.store.Node.Revoker.Invalidate(ino)
		}
	}
}

// invalidateNames is invalidate for inodes that have lost a name, which the kernel must drop too.
func (s Session) invalidateNames(inos ...format.Ino) {
	for _, ino := range inos {
		if ino != 0 && !s.actor.FromKernel {
			s.store.Node.Revoker.InvalidateNames(ino)
			s.invalidate(ino)
		}
	}
}
