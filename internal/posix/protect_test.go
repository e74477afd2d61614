package posix_test

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/sound"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (n tenant) protect(p string, flags format.InodeFlags) error {
	return n.SetProtection(n.t.Context(), root, n.ino(p), posix.ProtectionChange{Flags: flags, Privileged: true})
}

func (n tenant) writeAt(p string, offset uint64, o posix.WriteOptions) error {
	_, err := n.Write(n.t.Context(), n.ino(p), []byte("x"), offset, o)
	return err
}

// The calls that a mount cannot make, or cannot make at a chosen moment. The rest are compared with ext4 in tests/.
func TestProtectionBindsEveryWayIn(t *testing.T) {
	c, a, b := twoTenants(t, "")
	ctx, meta := t.Context(), &posix.Meta{UID: posix.KeepID, GID: posix.KeepID, Mtime: time.Unix(1, 0)}
	proxy := b.Proxy(ctx, root)
	batch := func(dir, name string) error {
		return proxy.MakeBatch(b.ino(dir), []posix.NewFile{{Name: name, Replace: true}})[0].Err
	}
	publish := func(dir, name string) error {
		temp := posix.Place{Dir: b.ino(dir), Name: posix.PartialPrefix + name}
		ino, err := proxy.MakePartial(temp, 10, []byte{0})
		if err != nil {
			return err
		}
		err = proxy.Publish(ino, temp, name, 0o644, meta)
		if err != nil {
			must(t, proxy.Unlink(temp))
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
		{"overwrite", "/f", nil, func(d string) error { return b.writeAt(d+"/f", block-1, posix.WriteOptions{}) }},
		{"write at the end", "/f", []format.InodeFlags{format.FlagAppend}, func(d string) error { return b.writeAt(d+"/f", block, posix.WriteOptions{}) }},
		{"write back", "/f", []format.InodeFlags{format.FlagAppend, format.FlagImmutable}, func(d string) error {
			return b.writeAt(d+"/f", 0, posix.WriteOptions{WriteBack: true})
		}},
		{"write back a late mapping", "/f", nil, func(d string) error {
			return b.writeAt(d+"/f", 0, posix.WriteOptions{WriteBack: true, OpenedProtected: true})
		}},
		{"set meta", "/f", nil, func(d string) error { return proxy.SetMeta(b.ino(d+"/f"), 0o600, meta) }},
		{"replace in a batch", "/f", nil, func(d string) error { return batch(d, "f") }},
		{"publish over", "/f", nil, func(d string) error { return publish(d, "f") }},
		{"ask to replace", "/f", nil, func(d string) error { return proxy.PermitReplace(b.at(d + "/f")) }},
		{"add in a batch", "", []format.InodeFlags{format.FlagAppend}, func(d string) error { return batch(d, "new") }},
		{"replace an entry in a batch", "", nil, func(d string) error { return batch(d, "f") }},
		{"publish", "", []format.InodeFlags{format.FlagAppend}, func(d string) error { return publish(d, "new") }},
		{"publish over an entry", "", nil, func(d string) error { return publish(d, "f") }},
		{"remove what is only named as partial", "", nil, func(d string) error {
			err := b.add(root, d+"/"+posix.PartialPrefix, 0)
			if err != nil {
				return err
			}
			return b.rm(d + "/" + posix.PartialPrefix)
		}},
		{"make a folder of the volume's own", "", []format.InodeFlags{format.FlagAppend, format.FlagImmutable}, func(d string) error {
			_, err := b.Make(posix.WithPurpose(ctx, posix.Maintenance), root, b.ino(d), "own", posix.Spec{Mode: syscall.S_IFDIR})
			return err
		}},
	} {
		for _, flags := range []format.InodeFlags{format.FlagAppend, format.FlagImmutable} {
			dir := fmt.Sprint(i, "-", flags)
			a.mkdir(dir)
			must(t, a.add(root, dir+"/f", 1))
			must(t, a.protect(dir+call.protected, flags))
			var want error = syscall.EPERM
			if slices.Contains(call.allowed, flags) {
				want = nil
			}
			wantErr(t, fmt.Sprintf("%s under flag %d", call.name, flags), call.do(dir), want)
		}
	}
	c.Stop()
	sound.Check(t, c.Volume())
}

func TestOnlyAPrivilegedOwnerChangesProtection(t *testing.T) {
	_, a, b := twoTenants(t, "")
	owner := posix.Caller{UID: 7}
	must(t, a.add(owner, "f", 0))
	set := func(who posix.Caller, flags format.InodeFlags, privileged bool) error {
		return b.SetProtection(t.Context(), who, b.ino("f"), posix.ProtectionChange{Flags: flags, Privileged: privileged})
	}
	wantErr(t, "root without the capability", set(root, format.FlagAppend, false), syscall.EPERM)
	wantErr(t, "a stranger with it", set(posix.Caller{UID: 8}, format.FlagAppend, true), syscall.EPERM)
	wantErr(t, "another flag", set(root, format.FlagPinned, true), syscall.EINVAL)
	must(t, set(owner, format.FlagAppend, true))
	must(t, set(owner, format.FlagAppend, false))
	wantErr(t, "the owner clears it", set(owner, 0, false), syscall.EPERM)
}

func TestProtectionNeedsAnUpgrade(t *testing.T) {
	disk := faulty.NewDisk(13 << 8)
	_, err := volume.Format(disk.Attach(), volume.Layout{Without: format.AllFeatures})
	must(t, err)
	n := tenant{testvol.On(t, disk).Join(), t}
	must(t, n.protect(".", 0))
	implant := &posix.Implant{Record: format.Record{Ino: 99, Inode: format.Inode{Flags: format.FlagAppend}}}
	for _, err := range []error{n.protect(".", format.FlagImmutable), n.Catalog().Implant(t.Context(), implant)} {
		if missing, _ := errors.AsType[format.FeatureError](err); missing.Missing != format.FeatureFileFlags {
			t.Errorf("got %v, want an error that names the feature", err)
		}
	}
}
