package client

import (
	"context"
	"io/fs"
	"math"
	"syscall"
	"time"

	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Ino is an inode number, as st_ino on a mount. A volume never reuses one.
type Ino uint64

// DataVersion rises with each change to a regular file's contents. It is never 0 for such a file.
type DataVersion uint64

// State says where a regular file's contents are. There may one day be more states.
type State string

// The states of a regular file. Only the volume's own repos count as a copy here.
const (
	StateNew      State = "new"      // online, and never archived
	StateModified State = "modified" // online, and changed since its last copy
	StateArchived State = "archived" // online, with a copy
	StatePartial  State = "partial"  // partly offline
	StateOffline  State = "offline"  // wholly offline
)

// Attr is the attributes of an inode.
type Attr struct {
	Ino Ino
	// Mode has the type and the permissions.
	Mode     fs.FileMode
	UID, GID uint32
	Nlink    uint32
	// Rdev is a device's number, as st_rdev.
	Rdev uint64
	Size int64
	// The times of the last access, of the last change to the contents and to the inode, and of birth.
	Atime, Mtime, Ctime, Btime time.Time
	// Flags is what [Client.SetFlags] or chattr has set.
	Flags Flags

	// The rest is zero but for regular files.

	Version DataVersion
	State   State
	// OnlineBytes is how much of the file is on the device, and OfflineBytes how
	// much has been released. Holes are in neither.
	OnlineBytes, OfflineBytes int64
	// Pinned files cannot be released.
	Pinned bool
	// HeldOutside says that only an outside agent can stage the offline bytes.
	HeldOutside bool
	// Retained and Held say that retention or a legal hold refuses every change, with [syscall.EPERM].
	Retained, Held bool
	// RetainedUntil is when the retention ends or has ended, by the volume's clock; zero if there has been none.
	RetainedUntil time.Time
}

func newAttr(a *inode.Attr) Attr {
	var until time.Time
	if a.Retention.Until != 0 {
		until = a.Retention.Until.Time()
	}
	return Attr{
		Ino: Ino(a.Ino), Mode: fileMode(a.Mode), UID: a.UID, GID: a.GID, Nlink: a.Nlink, Rdev: uint64(a.Rdev), Size: int64(a.Size),
		Atime: a.Atime, Mtime: a.Mtime, Ctime: a.Ctime, Btime: a.Btime, Flags: newFlags(a.Protection),
		Version: DataVersion(a.DataVersion), State: State(a.State()),
		OnlineBytes: int64(a.OnlineBytes), OfflineBytes: int64(a.OfflineBytes), Pinned: a.Pinned, HeldOutside: a.HeldOutside,
		Retained: a.Retention.Retained, Held: a.Retention.Held, RetainedUntil: until,
	}
}

// Stat returns the attributes of a file. Like all calls that read no contents, it stages nothing.
func (c *Client) Stat(ctx context.Context, name string) (Attr, error) {
	return c.stat(ctx, "stat", name, pathwalk.Follow)
}

// Lstat is Stat, but describes a symlink itself.
func (c *Client) Lstat(ctx context.Context, name string) (Attr, error) {
	return c.stat(ctx, "lstat", name, pathwalk.NoFollow)
}

func (c *Client) stat(ctx context.Context, op, name string, last pathwalk.Following) (attr Attr, err error) {
	err = c.doOnPath(ctx, op, name, last, func(_ context.Context, a *inode.Attr) error {
		attr = newAttr(a)
		return nil
	})
	return attr, err
}

// StatIno is Lstat by inode number.
func (c *Client) StatIno(ctx context.Context, ino Ino) (Attr, error) {
	attr, err := c.statIno(ctx, format.Ino(ino))
	if err != nil {
		return Attr{}, pathError("stat", inodeName(ino), err)
	}
	return attr, nil
}

func (c *Client) statIno(ctx context.Context, ino format.Ino) (attr Attr, err error) {
	err = c.do(ctx, func(ctx context.Context) error {
		a, err := c.session.Stat(ctx, ino)
		attr = newAttr(&a)
		return err
	})
	return attr, err
}

// An AttrChange lists attributes to set. Those that are nil or zero stay as they are.
type AttrChange struct {
	// Mode gives the permissions and the setuid, setgid and sticky bits. Its other bits are ignored.
	Mode     *fs.FileMode
	UID, GID *uint32
	// Size truncates or extends a regular file. Unless it is 0, that waits for offline data.
	Size         *int64
	Atime, Mtime time.Time
}

// SetAttr is chmod, chown, truncate and chtimes, all or none of them. A new owner
// or group clears the setuid and setgid bits as chown does, unless Mode sets them.
func (c *Client) SetAttr(ctx context.Context, name string, change AttrChange) error {
	return c.doOnPath(ctx, "setattr", name, pathwalk.Follow, func(ctx context.Context, a *inode.Attr) error {
		return c.setAttr(ctx, a.Ino, change)
	})
}

func (c *Client) setAttr(ctx context.Context, ino format.Ino, change AttrChange) error {
	if !validID(change.UID) || !validID(change.GID) || change.Size != nil && *change.Size < 0 {
		return syscall.EINVAL
	}
	to := vfs.AttrChange{UID: change.UID, GID: change.GID, DropSetID: change.UID != nil || change.GID != nil}
	if change.Mode != nil {
		to.Mode = new(unixPermissions(*change.Mode))
	}
	if change.Size != nil {
		to.Size = new(uint64(*change.Size))
	}
	if !change.Atime.IsZero() {
		to.Atime = &change.Atime
	}
	if !change.Mtime.IsZero() {
		to.Mtime = &change.Mtime
	}
	_, err := c.session.SetAttr(ctx, ino, to)
	return err
}

// validID refuses the number by which Linux means no user or group.
func validID(id *uint32) bool { return id == nil || *id != math.MaxUint32 }
