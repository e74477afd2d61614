package fusedev

import (
	"path"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// The kernel makes a FUSE root before INIT has told it of ACLs, and so marks that one inode as never
// to cache its ACL. Each path that anyone but the root's owner resolves then costs a GETXATTR.
// So root mounts a child of the FUSE root, and that child is the volume's root. No path leads to
// the FUSE root itself. fusermount3 cannot do this.
//
// Handlers know nothing of it. They see the volume's root as rootNode, and this file translates.

const (
	// rootNode is the node id of a FUSE file system's root.
	rootNode = 1
	// childNode and childName are what the kernel calls the volume's root. The id is in its file handle.
	childNode = 1<<63 | rootNode
	childName = ".scout-volume"
)

// VolumeRoot returns the folder of its file system that a line of the mount table shows, which for Scout is one of the volume.
func VolumeRoot(m mountinfo.Info) string {
	below, isChild := strings.CutPrefix(m.Root+"/", "/"+childName+"/")
	if !isChild || !IsType(m.FSType) || field(m.VFSOptions, ",", "user_id=") != "0" {
		return m.Root
	}
	return path.Join("/", below)
}

// fromKernel translates a request in place. It reports false for one that is about the FUSE
// root, which a file handle from another user's mount can reach. The kernel would not
// hear of changes to what it learnt there.
func fromKernel(r request) bool {
	kind := r.opcode()
	if host.Uint64(r[nodeOffset:]) == rootNode {
		return kind == opSyncFS || kind == opStatFS
	}
	replaceNode(r[nodeOffset:], childNode, rootNode)
	if kind == opRename || kind == opRename2 {
		replaceNode(r[inHeaderSize:], childNode, rootNode) // the new directory
	}
	return true
}

// replyToKernel translates a reply in place. Only a lookup, of "." or "..", can give the
// kernel the volume's root; it passes over those two names in a listing.
func replyToKernel(kind opcode, reply []byte) {
	if kind == opLookup {
		replaceNode(reply[outHeaderSize:], rootNode, childNode)
	}
}

// notificationToKernel translates a notification in place. Of those that can be about a directory,
// a request to prune needs nothing, since the volume's root is always in use.
func (c *Conn) notificationToKernel(message []byte) {
	if code := host.Uint32(message[4:]); c.onChild && (code == notifyInode || code == notifyEntry) {
		replaceNode(message[outHeaderSize:], rootNode, childNode)
	}
}

// replaceNode changes the node id at the start of p, if there is one.
func replaceNode(p []byte, from, to uint64) {
	if len(p) >= 8 && host.Uint64(p) == from {
		host.PutUint64(p, to)
	}
}

// onChild returns a handler for a mount of the child.
func onChild(h Handler) Handler {
	return func(r, reply []byte) int {
		if !fromKernel(r) {
			return finishReply(reply, r, unix.ESTALE, 0)
		}
		n := h(r, reply)
		if n > 0 {
			replyToKernel(request(r).opcode(), reply[:n])
		}
		return n
	}
}
