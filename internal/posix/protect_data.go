package posix

import (
	"syscall"

	"github.com/scout-archive/scout/internal/volume/format"
)

// checkWriteAt keeps a write off the bytes that an append-only file already has. A descriptor
// from before the flag may lack O_APPEND, and can go on for as long as it writes at the end.
// Pages are written back whatever the flags, unless their mapping is newer than those.
func (in *inode) checkWriteAt(offset uint64, opts WriteOptions) error {
	switch {
	case in.Flags&format.Protection == 0:
	case opts.WriteBack && opts.OpenedProtected, !opts.WriteBack && offset < in.Size:
		return syscall.EPERM
	}
	return nil
}

// checkFill keeps pages from a mapping that must not store, whose program then gets SIGBUS. FUSE
// tells of neither mmap nor a store, so this is the last moment at which the program can be told.
func (in *inode) checkFill(opts ReadOptions) error {
	if opts.Storable && (in.Flags&format.FlagImmutable != 0 || in.Flags&format.FlagAppend != 0 && opts.OpenedProtected) {
		return syscall.EPERM
	}
	return nil
}
