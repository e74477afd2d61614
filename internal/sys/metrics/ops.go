package metrics

import (
	"sync/atomic"
	"syscall"
	"time"
)

// An Op is a kind of request from the kernel.
type Op uint8

// The kinds. Each stands for all requests that do that job, such as mknod for Create.
const (
	Other Op = iota
	Lookup
	GetAttr
	SetAttr
	Create
	Mkdir
	Link
	Unlink
	Rmdir
	Rename
	Open
	Close
	Read
	Write
	Fsync
	ReadDir
	ReadLink
	GetXattr
	SetXattr
	Allocate
	Copy
	Lock
	StatFS
	// opKinds is how many kinds there are.
	opKinds
)

var opNames = [opKinds]string{
	Other: "other", Lookup: "lookup", GetAttr: "getattr", SetAttr: "setattr", Create: "create", Mkdir: "mkdir", Link: "link",
	Unlink: "unlink", Rmdir: "rmdir", Rename: "rename", Open: "open", Close: "close", Read: "read", Write: "write",
	Fsync: "fsync", ReadDir: "readdir", ReadLink: "readlink", GetXattr: "getxattr", SetXattr: "setxattr",
	Allocate: "fallocate", Copy: "copy", Lock: "lock", StatFS: "statfs",
}

type opCounters struct {
	took                        Histogram
	io, noSpace, quota, refused atomic.Uint64
}

// An OpCount is the requests of one kind that have been answered.
type OpCount struct {
	Name string
	Timing
	// IO, NoSpace and Quota are those that failed with EIO, ENOSPC and EDQUOT.
	// Refused is all other errors, which are part of normal work, such as ENOENT.
	IO, NoSpace, Quota, Refused uint64
}

// CountOp counts a request.
func (c *Counters) CountOp(op Op, took time.Duration, errno syscall.Errno) {
	o := &c.ops[op]
	o.took.Observe(took)
	switch errno {
	case 0:
	case syscall.EIO:
		o.io.Add(1)
	case syscall.ENOSPC:
		o.noSpace.Add(1)
	case syscall.EDQUOT:
		o.quota.Add(1)
	default:
		o.refused.Add(1)
	}
}

func (o *opCounters) read(op Op) OpCount {
	return OpCount{opNames[op], o.took.read(), o.io.Load(), o.noSpace.Load(), o.quota.Load(), o.refused.Load()}
}
