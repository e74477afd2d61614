package fusedev

import (
	"github.com/scout-archive/scout/internal/sys/metrics"
)

// An opcode is a kind of request.
type opcode uint32

const (
	opLookup          opcode = 1
	opForget          opcode = 2
	opGetAttr         opcode = 3
	opSetAttr         opcode = 4
	opReadLink        opcode = 5
	opSymlink         opcode = 6
	opMknod           opcode = 8
	opMkdir           opcode = 9
	opUnlink          opcode = 10
	opRmdir           opcode = 11
	opRename          opcode = 12
	opLink            opcode = 13
	opOpen            opcode = 14
	opRead            opcode = 15
	opWrite           opcode = 16
	opStatFS          opcode = 17
	opRelease         opcode = 18
	opFsync           opcode = 20
	opSetXattr        opcode = 21
	opGetXattr        opcode = 22
	opListXattr       opcode = 23
	opRemoveXattr     opcode = 24
	opOpenDir         opcode = 27
	opReadDir         opcode = 28
	opReleaseDir      opcode = 29
	opFsyncDir        opcode = 30
	opGetLock         opcode = 31
	opSetLock         opcode = 32
	opSetLockWait     opcode = 33
	opCreate          opcode = 35
	opInterrupt       opcode = 36
	opIoctl           opcode = 39
	opNotifyReply     opcode = 41
	opBatchForget     opcode = 42
	opFallocate       opcode = 43
	opReadDirPlus     opcode = 44
	opRename2         opcode = 45
	opCopyFileRange   opcode = 47
	opSyncFS          opcode = 50
	opTmpFile         opcode = 51
	opStatx           opcode = 52
	opCopyFileRange64 opcode = 53

	// opcodes is above all that are known. The last stands for any others.
	opcodes = 64
)

// isBackground reports whether no caller waits for the answer.
func (o opcode) isBackground() bool {
	return o == opForget || o == opBatchForget || o == opInterrupt || o == opRelease || o == opReleaseDir
}

// countedAs gives the kind under which each opcode is counted. The rest are metrics.Other.
var countedAs = [opcodes]metrics.Op{
	opLookup: metrics.Lookup, opGetAttr: metrics.GetAttr, opStatx: metrics.GetAttr, opSetAttr: metrics.SetAttr,
	opCreate: metrics.Create, opMknod: metrics.Create, opSymlink: metrics.Create, opTmpFile: metrics.Create,
	opMkdir: metrics.Mkdir, opLink: metrics.Link, opUnlink: metrics.Unlink, opRmdir: metrics.Rmdir,
	opRename: metrics.Rename, opRename2: metrics.Rename,
	opOpen: metrics.Open, opOpenDir: metrics.Open, opRelease: metrics.Close, opReleaseDir: metrics.Close,
	opRead: metrics.Read, opWrite: metrics.Write, opFsync: metrics.Fsync, opFsyncDir: metrics.Fsync, opSyncFS: metrics.Fsync,
	opReadDir: metrics.ReadDir, opReadDirPlus: metrics.ReadDir, opReadLink: metrics.ReadLink,
	opGetXattr: metrics.GetXattr, opListXattr: metrics.GetXattr, opSetXattr: metrics.SetXattr, opRemoveXattr: metrics.SetXattr,
	opFallocate: metrics.Allocate, opCopyFileRange: metrics.Copy, opCopyFileRange64: metrics.Copy,
	opGetLock: metrics.Lock, opSetLock: metrics.Lock, opSetLockWait: metrics.Lock, opStatFS: metrics.StatFS,
}
