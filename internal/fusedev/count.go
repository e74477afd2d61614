package fusedev

import (
	"encoding/binary"
	"syscall"

	"github.com/scout-archive/scout/internal/metrics"
)

// countedAs gives the kind under which each opcode is counted. The rest are metrics.Other.
var countedAs = [opcodes]metrics.Op{
	opLookup: metrics.Lookup, opGetAttr: metrics.GetAttr, opStatx: metrics.GetAttr, opSetAttr: metrics.SetAttr,
	opCreate: metrics.Create, opMknod: metrics.Create, opSymlink: metrics.Create, opTmpFile: metrics.Create,
	opMkdir: metrics.Mkdir, opLink: metrics.Link, opUnlink: metrics.Unlink, opRmdir: metrics.Rmdir,
	opRename: metrics.Rename, opRename2: metrics.Rename,
	opOpen: metrics.Open, opOpenDir: metrics.Open, opRelease: metrics.Close, opReleaseDir: metrics.Close,
	opRead: metrics.Read, opWrite: metrics.Write, opFsync: metrics.Fsync, opFsyncDir: metrics.Fsync,
	opReadDir: metrics.ReadDir, opReadDirPlus: metrics.ReadDir, opReadLink: metrics.ReadLink,
	opGetXattr: metrics.GetXattr, opListXattr: metrics.GetXattr, opSetXattr: metrics.SetXattr, opRemoveXattr: metrics.SetXattr,
	opFallocate: metrics.Allocate, opCopyFileRange: metrics.Copy, opCopyFileRange64: metrics.Copy,
	opGetLock: metrics.Lock, opSetLock: metrics.Lock, opSetLockWait: metrics.Lock, opStatFS: metrics.StatFS,
}

// The opcodes that matter only to the counting.
const (
	opLookup, opGetAttr, opSetAttr, opStatx opcode = 1, 3, 4, 52
	opCreate, opMknod, opSymlink, opTmpFile opcode = 35, 8, 6, 51
	opMkdir, opLink, opUnlink, opRmdir      opcode = 9, 13, 10, 11
	opRename, opRename2, opOpen, opOpenDir  opcode = 12, 45, 14, 27
	opReadLink, opSetXattr, opRemoveXattr   opcode = 5, 21, 24
	opGetLock, opSetLock                    opcode = 31, 32
	opStatFS, opCopyFileRange64             opcode = 17, 53
)

// errnoOf reads the header of a reply.
func errnoOf(reply []byte) syscall.Errno {
	return syscall.Errno(-int32(binary.NativeEndian.Uint32(reply[4:])))
}
