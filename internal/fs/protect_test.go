package fs_test

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (n pathFS) protect(p string, flags format.InodeFlags) error {
	return n.SetProtection(n.T.Context(), n.Ino(p), fs.ProtectionChange{Flags: flags, Privileged: true})
}

func (n pathFS) writeAt(p string, offset uint64, o fs.WriteOptions) error {
	_, err := n.Write(n.T.Context(), n.Ino(p), []byte("x"), offset, o)
	return err
}

// The calls that a mount cannot make, or cannot make at a chosen moment. The rest are compared with ext4 in tests/.
func TestProtectionBindsEveryWayIn(t *testing.T) {
	c, a, b := twoNodes(t, "")
	ctx, meta := t.Context(), &fs.Meta{UID: fs.KeepID, GID: fs.KeepID, Mtime: time.Unix(1, 0)}
	copier := b.Copier()
	batch := func(dir, name string) error {
		return b.MakeBatch(ctx, b.Ino(dir), []fs.NewFile{{Name: name, Replace: true}})[0].Err
	}
	publish := func(dir, name string) error {
		temp := inode.Place{Dir: b.Ino(dir), Name: fs.PartialPrefix + name}
		ino, err := copier.MakePartial(ctx, temp, 10, []byte{0})
		if err != nil {
			return err
		}
		err = copier.Publish(ctx, ino, temp, name, 0o644, meta)
		if err != nil {
			must(t, b.Unlink(ctx, temp.Dir, temp.Name))
		}
		return err
	}
	for i, call := range []struct {
		name string
		// protected is the directory itself, or its file.
		protected string
		// allowed is the flags under which the call succeeds.
		allowed []format.InodeFlags
		do      func(dir string) error
	}{
		{"overwrite", "/f", nil, func(d string) error { return b.writeAt(d+"/f", block-1, fs.WriteOptions{}) }},
		{"write at the end", "/f", []format.InodeFlags{format.FlagAppend}, func(d string) error { return b.writeAt(d+"/f", block, fs.WriteOptions{}) }},
		{"write back", "/f", []format.InodeFlags{format.FlagAppend, format.FlagImmutable}, func(d string) error {
			return b.writeAt(d+"/f", 0, fs.WriteOptions{WriteBack: true})
		}},
		{"write back a late mapping", "/f", nil, func(d string) error {
			return b.writeAt(d+"/f", 0, fs.WriteOptions{WriteBack: true, OpenedProtected: true})
		}},
		{"set meta", "/f", nil, func(d string) error { return copier.SetMeta(ctx, b.Ino(d+"/f"), 0o600, meta) }},
		{"replace in a batch", "/f", nil, func(d string) error { return batch(d, "f") }},
		{"publish over", "/f", nil, func(d string) error { return publish(d, "f") }},
		{"ask to replace", "/f", nil, func(d string) error { return copier.PermitReplace(ctx, b.At(d+"/f")) }},
		{"add in a batch", "", []format.InodeFlags{format.FlagAppend}, func(d string) error { return batch(d, "new") }},
		{"replace an entry in a batch", "", nil, func(d string) error { return batch(d, "f") }},
		{"publish", "", []format.InodeFlags{format.FlagAppend}, func(d string) error { return publish(d, "new") }},
		{"publish over an entry", "", nil, func(d string) error { return publish(d, "f") }},
		{"remove what is only named as partial", "", nil, func(d string) error {
			err := b.Add(root, d+"/"+fs.PartialPrefix, 0)
			if err != nil {
				return err
			}
			return b.Rm(d + "/" + fs.PartialPrefix)
		}},
		{"make a folder of the volume's own", "", []format.InodeFlags{format.FlagAppend, format.FlagImmutable}, func(d string) error {
			_, err := b.Make(ctx, b.Ino(d), "own", fs.Spec{Mode: syscall.S_IFDIR})
			return err
		}},
	} {
		for _, flags := range []format.InodeFlags{format.FlagAppend, format.FlagImmutable} {
			dir := fmt.Sprint(i, "-", flags)
			a.Mkdir(dir)
			must(t, a.Add(root, dir+"/f", 1))
			must(t, a.protect(dir+call.protected, flags))
			var want error = syscall.EPERM
			if slices.Contains(call.allowed, flags) {
				want = nil
			}
			wantErr(t, fmt.Sprintf("%s under flag %d", call.name, flags), call.do(dir), want)
		}
	}
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func TestOnlyAPrivilegedOwnerChangesProtection(t *testing.T) {
	_, a, b := twoNodes(t, "")
	owner := inode.Caller{UID: 7}
	must(t, a.Add(owner, "f", 0))
	set := func(who inode.Caller, flags format.InodeFlags, privileged bool) error {
		return b.As(who).SetProtection(t.Context(), b.Ino("f"), fs.ProtectionChange{Flags: flags, Privileged: privileged})
	}
	wantErr(t, "root without the capability", set(root, format.FlagAppend, false), syscall.EPERM)
	wantErr(t, "a stranger with it", set(inode.Caller{UID: 8}, format.FlagAppend, true), syscall.EPERM)
	wantErr(t, "another flag", set(root, format.FlagPinned, true), syscall.EINVAL)
	must(t, set(owner, format.FlagAppend, true))
	must(t, set(owner, format.FlagAppend, false))
	wantErr(t, "the owner clears it", set(owner, 0, false), syscall.EPERM)
}

func TestProtectionNeedsAnUpgrade(t *testing.T) {
	disk := faulty.NewDisk(13 << 8)
	_, err := volume.Format(disk.Attach(), volume.Layout{Without: format.AllFeatures})
	must(t, err)
	n := newPathFS(testvol.On(t, disk).Join(), t)
	must(t, n.protect(".", 0))
	imported := &backup.Import{BackupRecord: format.BackupRecord{Ino: 99, Inode: format.Inode{Flags: format.FlagAppend}}}
	for _, err := range []error{n.protect(".", format.FlagImmutable), n.Catalog.Backup.ImportInode(t.Context(), imported)} {
		if missing, _ := errors.AsType[format.FeatureError](err); missing.Missing != format.FeatureFileFlags {
			t.Errorf("got %v, want an error that names the feature", err)
		}
	}
}
