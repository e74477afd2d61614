package fuse

import (
	"bytes"
	"encoding/binary"
	"slices"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/volume/format"
)

// go-fuse answers for one name in the root directory itself, and has no option against
// that. So a request with that name has the root's node id changed while go-fuse decodes it.

const (
	reservedName = ".go-fuse-epoll-hack\x00"
	// maskedRoot replaces the root's node id.
	maskedRoot = kernelcache.UnusedID
)

// namingOpcodes are LOOKUP, SYMLINK, MKNOD, MKDIR, UNLINK, RMDIR, RENAME, LINK, CREATE and RENAME2.
var namingOpcodes = []uint32{1, 6, 8, 9, 10, 11, 12, 13, 35, 45}

// maskRoot comes before a request is decoded.
func maskRoot(request []byte) {
	host := binary.NativeEndian
	opcode, node := host.Uint32(request[4:]), request[16:]
	if host.Uint64(node) == uint64(format.RootIno) && slices.Contains(namingOpcodes, opcode) && bytes.Contains(request, []byte(reservedName)) {
		host.PutUint64(node, maskedRoot)
	}
}

// unmasked undoes maskRoot.
type unmasked struct{ withTempIDs }

func unmask(h *gofuse.InHeader) {
	if h.NodeId == maskedRoot {
		h.NodeId = uint64(format.RootIno)
	}
}

func (fsys unmasked) Lookup(c cancel, h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	unmask(h)
	return fsys.withTempIDs.Lookup(c, h, name, out)
}

func (fsys unmasked) Symlink(c cancel, h *gofuse.InHeader, target, name string, out *gofuse.EntryOut) gofuse.Status {
	unmask(h)
	return fsys.withTempIDs.Symlink(c, h, target, name, out)
}

func (fsys unmasked) Mknod(c cancel, in *gofuse.MknodIn, name string, out *gofuse.EntryOut) gofuse.Status {
	unmask(&in.InHeader)
	return fsys.withTempIDs.Mknod(c, in, name, out)
}

func (fsys unmasked) Mkdir(c cancel, in *gofuse.MkdirIn, name string, out *gofuse.EntryOut) gofuse.Status {
	unmask(&in.InHeader)
	return fsys.withTempIDs.Mkdir(c, in, name, out)
}

func (fsys unmasked) Unlink(c cancel, h *gofuse.InHeader, name string) gofuse.Status {
	unmask(h)
	return fsys.withTempIDs.Unlink(c, h, name)
}

func (fsys unmasked) Rmdir(c cancel, h *gofuse.InHeader, name string) gofuse.Status {
	unmask(h)
	return fsys.withTempIDs.Rmdir(c, h, name)
}

func (fsys unmasked) Rename(c cancel, in *gofuse.RenameIn, oldName, newName string) gofuse.Status {
	unmask(&in.InHeader)
	return fsys.withTempIDs.Rename(c, in, oldName, newName)
}

func (fsys unmasked) Link(c cancel, in *gofuse.LinkIn, name string, out *gofuse.EntryOut) gofuse.Status {
	unmask(&in.InHeader)
	return fsys.withTempIDs.Link(c, in, name, out)
}

func (fsys unmasked) Create(c cancel, in *gofuse.CreateIn, name string, out *gofuse.CreateOut) gofuse.Status {
	unmask(&in.InHeader)
	return fsys.withTempIDs.Create(c, in, name, out)
}
