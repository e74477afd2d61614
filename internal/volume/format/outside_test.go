package format

import (
	"bytes"
	"syscall"
	"testing"
	"time"
)

func TestOutsideVersionEndsAnInode(t *testing.T) {
	at := time.Unix(5, 0)
	plain := Inode{Mode: syscall.S_IFREG, Ctime: at, Mtime: at, Atime: at, Btime: at, DataVersion: 3, OfflineBlocks: 1}
	held := plain
	held.OutsideVersion = 3
	if got, want := held.Encode(), append(plain.Encode(), 0, 3); !bytes.Equal(got, want) {
		t.Errorf("encoded as %x, want %x", got, want)
	}
	if got, err := ParseInode(held.Encode()); err != nil || got != held || !got.HeldOutside() {
		t.Errorf("decoded as %+v, %v", got, err)
	}
	changed, archived := held, held
	changed.DataVersion, archived.ArchivedVersion = 4, 3
	if plain.HeldOutside() || changed.HeldOutside() || archived.HeldOutside() {
		t.Error("a file is held outside though no outside agent has its only copy")
	}
	truncated := changed
	truncated.Flags |= FlagOfflineTruncated
	if !truncated.HeldOutside() {
		t.Error("a truncated file is not held outside though only an outside agent has its base")
	}
}
