package admin

import (
	"context"
	"math"
	"os"
	"slices"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/auditlog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Caller is whoever has made a request.
type Caller struct {
	UID, GID uint32
	Groups   []uint32
	// LoginUID is that of the session in which the caller runs; nil if there is none, or it is not known.
	LoginUID *uint32
	// ReadOnly says that the request came through a mount that is read-only.
	ReadOnly bool
}

// noCaller stands in when a way in has not said who is asking. No user has the id -1.
var noCaller = &Caller{UID: math.MaxUint32, GID: math.MaxUint32}

type callerKey struct{}

// WithCaller returns the context for a request of c.
func WithCaller(ctx context.Context, c *Caller) context.Context {
	return audit.WithActor(context.WithValue(ctx, callerKey{}, c), c.actor)
}

// CallerOf returns who has made a request.
func CallerOf(ctx context.Context) *Caller {
	if c, ok := ctx.Value(callerKey{}).(*Caller); ok {
		return c
	}
	return noCaller
}

// InGroup implements inode.Credentials.
func (c *Caller) InGroup(gid uint32) bool { return slices.Contains(c.Groups, gid) }

// Capable implements inode.Credentials. It is false because a socket does not tell capabilities.
func (*Caller) Capable(int) bool { return false }

// Administers reports whether the caller is root, or the user who runs this process.
func (c *Caller) Administers() bool { return c.UID == 0 || int(c.UID) == os.Geteuid() }

func (c *Caller) actor() format.Actor {
	login := uint32(format.NoLogin)
	if c.LoginUID != nil {
		login = *c.LoginUID
	}
	actor := auditlog.Identify(c.UID, login)
	actor.Unprivileged = !c.Administers()
	return actor
}

func (c *Caller) identity() inode.Caller { return inode.Caller{UID: c.UID, GID: c.GID, Credentials: c} }

// sessionOf returns the session for whoever made a request. With no caller it is the zero Session, which refuses every call.
func sessionOf(ctx context.Context, files *fs.FS, purpose inode.Purpose) fs.Session {
	c := CallerOf(ctx)
	if c == noCaller {
		return fs.Session{}
	}
	return files.Session(c.identity(), purpose)
}

// listingSession is sessionOf for listings, in which an administrator sees all.
func listingSession(ctx context.Context, files *fs.FS) fs.Session {
	if CallerOf(ctx).Administers() {
		return files.Session(inode.Caller{}, inode.Batch)
	}
	return sessionOf(ctx, files, inode.Batch)
}
