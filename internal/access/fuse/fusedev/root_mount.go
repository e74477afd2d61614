package fusedev

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// mountChild exchanges the superblock's mount for one of the child. The kernel has to look that
// up, so this is the one time that a daemon waits for its own mount: for two requests that
// need nothing of the volume.
func (sb *superblock) mountChild() error {
	if sb.rings != nil {
		sb.rings.setResponder(&responder{handle: func(r, reply []byte) int { return answerForRoot(r, reply[:pageSize]) }})
		defer sb.rings.setResponder(nil)
	}
	var child int
	done := make(chan error, 1)
	go func() {
		var err error
		child, err = cloneChild(sb.mount)
		done <- err
	}()
	in, out := make(request, requestSize+pageSize), make([]byte, pageSize)
	for {
		select {
		case err := <-done:
			if err == nil {
				unix.Close(sb.mount)
				sb.mount = child
			}
			return err
		default:
		}
		// Failures are the lookup's to report: a connection that has ended fails it too.
		if ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(sb.device), Events: unix.POLLIN}}, 1); ready <= 0 {
			continue
		}
		if n, _ := unix.Read(sb.device, in); n >= inHeaderSize {
			_, _ = unix.Write(sb.device, out[:answerForRoot(in[:n], out)])
		}
	}
}

// answerForRoot plays a root that has the child and nothing else. No attributes get
// a timeout, so the kernel asks the handler for the child's before it uses them.
func answerForRoot(r request, reply []byte) int {
	const (
		attrInGetAttr, attrInEntry        = 16, 40
		attrSize, modeInAttr, linksInAttr = 88, 60, 64
	)
	clear(reply)
	body := reply[outHeaderSize:]
	withAttr := func(offset int) int {
		host.PutUint64(body[offset:], rootNode) // st_ino
		host.PutUint32(body[offset+modeInAttr:], unix.S_IFDIR|0o700)
		host.PutUint32(body[offset+linksInAttr:], 1)
		return finishReply(reply, r, 0, offset+attrSize)
	}
	switch kind := r.opcode(); {
	case kind == opGetAttr:
		return withAttr(attrInGetAttr)
	case kind == opLookup && string(r[inHeaderSize:]) == childName+"\x00":
		host.PutUint64(body, childNode)
		return withAttr(attrInEntry)
	case kind == opSyncFS: // The host's sync comes to every file system.
		return finishReply(reply, r, 0, 0)
	case kind == opGetXattr:
		return finishReply(reply, r, unix.ENODATA, 0)
	}
	return finishReply(reply, r, unix.EIO, 0) // ENOSYS would be remembered
}

// finishReply writes the header before size bytes, and returns the reply's length.
func finishReply(reply []byte, to request, errno unix.Errno, size int) int {
	host.PutUint32(reply, uint32(outHeaderSize+size))
	host.PutUint32(reply[4:], -uint32(errno))
	host.PutUint64(reply[8:], to.unique())
	return outHeaderSize + size
}

// cloneChild returns a detached mount of the child of a detached mount.
func cloneChild(top int) (int, error) {
	const clone = unix.OPEN_TREE_CLONE | unix.OPEN_TREE_CLOEXEC
	child, err := unix.OpenTree(top, childName, clone)
	if !errors.Is(err, unix.EINVAL) {
		return child, err
	}
	// Before Linux 6.15 only an attached mount can be cloned, so it is attached for a moment.
	dir, err := os.MkdirTemp("/run", "scout-")
	if err != nil {
		if dir, err = os.MkdirTemp("", "scout-"); err != nil {
			return -1, err
		}
	}
	defer func() { _ = unix.Rmdir(dir) }() // at worst an empty folder stays
	if err := unix.MoveMount(top, "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
		return -1, err
	}
	defer func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }() // fails only if another has done it
	if child, err = unix.OpenTree(top, childName, clone); err != nil {
		return -1, err
	}
	// The clone must not share mount events with the copies that propagation made there.
	if err := unix.MountSetattr(child, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Propagation: unix.MS_PRIVATE}); err != nil {
		unix.Close(child)
		return -1, err
	}
	return child, nil
}
