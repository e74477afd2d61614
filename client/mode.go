package client

import (
	"io/fs"
	"syscall"
)

// A modeBits is the same thing in st_mode and in an fs.FileMode.
type modeBits struct {
	unix uint32
	mode fs.FileMode
}

var (
	fileTypes = []modeBits{
		{syscall.S_IFREG, 0}, {syscall.S_IFDIR, fs.ModeDir}, {syscall.S_IFLNK, fs.ModeSymlink},
		{syscall.S_IFIFO, fs.ModeNamedPipe}, {syscall.S_IFSOCK, fs.ModeSocket},
		{syscall.S_IFBLK, fs.ModeDevice}, {syscall.S_IFCHR, fs.ModeDevice | fs.ModeCharDevice},
	}
	specialBits = []modeBits{{syscall.S_ISUID, fs.ModeSetuid}, {syscall.S_ISGID, fs.ModeSetgid}, {syscall.S_ISVTX, fs.ModeSticky}}
)

func fileMode(unix uint32) fs.FileMode {
	mode := fs.FileMode(unix).Perm()
	for _, t := range fileTypes {
		if unix&syscall.S_IFMT == t.unix {
			mode |= t.mode
		}
	}
	for _, b := range specialBits {
		if unix&b.unix != 0 {
			mode |= b.mode
		}
	}
	return mode
}

func unixPermissions(mode fs.FileMode) uint32 {
	unix := uint32(mode.Perm())
	for _, b := range specialBits {
		if mode&b.mode != 0 {
			unix |= b.unix
		}
	}
	return unix
}

// unixMode gives a type that Linux lacks as one that the volume refuses.
func unixMode(mode fs.FileMode) uint32 {
	for _, t := range fileTypes {
		if mode.Type() == t.mode {
			return t.unix | unixPermissions(mode)
		}
	}
	return syscall.S_IFMT
}
