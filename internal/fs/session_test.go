package fs_test

import (
	"errors"
	"fmt"
	"reflect"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/fs/tiering"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// argumentFor returns a value of a type that no call refuses as malformed.
func argumentFor(t *testing.T, kind reflect.Type) reflect.Value {
	for _, v := range []reflect.Value{
		reflect.ValueOf(t.Context()), reflect.ValueOf("user.name"), reflect.ValueOf(format.RootIno), reflect.ValueOf([]byte{1}),
		reflect.ValueOf(fs.Allocation{Length: 1}), reflect.ValueOf([]fs.NewFile{{Name: "f"}}), reflect.ValueOf(fs.NewFile{Name: "f"}),
		reflect.ValueOf(inode.Place{Dir: format.RootIno, Name: "f"}),
	} {
		if v.Type().AssignableTo(kind) {
			return v
		}
	}
	if kind.Kind() == reflect.Pointer {
		return reflect.New(kind.Elem())
	}
	return reflect.Zero(kind)
}

// refusals calls every method of a value, and of the values that those return, and counts the calls.
func refusals(t *testing.T, v reflect.Value) (calls int) {
	for i := range v.NumMethod() {
		name, method := v.Type().Name()+"."+v.Type().Method(i).Name, v.Method(i)
		var args []reflect.Value
		for kind := range method.Type().Ins() {
			args = append(args, argumentFor(t, kind))
		}
		results := method.Call(args)
		var err error
		switch last := results[len(results)-1].Interface().(type) {
		case error:
			err = last
		case []fs.MakeResult:
			err = last[0].Err
		case fs.Copier, fs.Restorer, fs.UserTrash, query.View, tiering.Control:
			calls += refusals(t, results[0])
			continue
		}
		calls++
		if !errors.Is(err, inode.ErrNoActor) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	return calls
}

func TestASessionThatWasForgottenRefusesEveryCall(t *testing.T) {
	c, a, _ := twoNodes(t, "")
	for _, s := range []fs.Session{{}, a.Files.Session(root, 0)} {
		if calls := refusals(t, reflect.ValueOf(s)); calls < 50 {
			t.Errorf("only %d calls were tried", calls)
		}
		wantErr(t, "Resolve", errorOf(pathwalk.Resolve(t.Context(), s, "f")), inode.ErrNoActor)
		wantErr(t, "ResolveIno", errorOf(pathwalk.ResolveIno(t.Context(), s, "f")), inode.ErrNoActor)
		wantErr(t, "Locate", errorOf(pathwalk.Locate(t.Context(), s, "f", pathwalk.Follow)), inode.ErrNoActor)
	}
	err := a.Inodes.Do(t.Context(), node.Reading, func(o inode.Op) error {
		_, err := o.LoadToInspect(format.RootIno)
		return err
	})
	wantErr(t, "a check in an operation with no actor", err, inode.ErrNoActor)
	finish(t, c)
}

// Each call is tried by the owner of a private tree, and by a stranger.
func TestASessionMakesTheKernelsChecks(t *testing.T) {
	c, a, _ := twoNodes(t, "")
	ctx, owner, stranger := t.Context(), inode.Caller{UID: 7, GID: 7}, inode.Caller{UID: 8, GID: 8}
	own := func(p string, mode uint32) {
		must(t, a.Set(p, fs.AttrChange{UID: &owner.UID, GID: &owner.GID, Mode: &mode}))
	}
	now, size := time.Now(), uint64(1)
	for i, call := range []struct {
		name    string
		refusal error
		do      func(s fs.Session, dir, file format.Ino) error
	}{
		{"lookup", syscall.EACCES, func(s fs.Session, dir, _ format.Ino) error { return errorOf(s.Lookup(ctx, dir, "f")) }},
		{"list", syscall.EACCES, func(s fs.Session, dir, _ format.Ino) error { return errorOf(s.ReadDir(ctx, dir, 0, 1)) }},
		{"make", syscall.EACCES, func(s fs.Session, dir, _ format.Ino) error { return errorOf(s.Make(ctx, dir, "new", fs.Spec{})) }},
		{"unlink", syscall.EACCES, func(s fs.Session, dir, _ format.Ino) error { return s.Unlink(ctx, dir, "f") }},
		{"rename", syscall.EACCES, func(s fs.Session, dir, _ format.Ino) error {
			return s.Rename(ctx, inode.Place{Dir: dir, Name: "f"}, inode.Place{Dir: a.Ino("public"), Name: fmt.Sprint("moved", dir)}, fs.RenameReplace)
		}},
		{"link", syscall.EPERM, func(s fs.Session, _, file format.Ino) error {
			return errorOf(s.Link(ctx, file, a.Ino("public"), fmt.Sprint(file)))
		}},
		{"read", syscall.EACCES, func(s fs.Session, _, file format.Ino) error {
			_, _, err := s.Read(ctx, file, make([]byte, 1), 0, filedata.ReadOptions{})
			return err
		}},
		{"seek", syscall.EACCES, func(s fs.Session, _, file format.Ino) error { return errorOf(s.SeekData(ctx, file, 0)) }},
		{"open to write", syscall.EACCES, func(s fs.Session, _, file format.Ino) error { return s.PermitOpen(ctx, file, inode.MayWrite, false) }},
		{"write", syscall.EACCES, func(s fs.Session, _, file format.Ino) error {
			return errorOf(s.Write(ctx, file, []byte{1}, 0, fs.WriteOptions{}))
		}},
		{"allocate", syscall.EACCES, func(s fs.Session, _, file format.Ino) error { return s.Allocate(ctx, file, fs.Allocation{Length: 1}) }},
		{"truncate", syscall.EACCES, func(s fs.Session, _, file format.Ino) error {
			return errorOf(s.SetAttr(ctx, file, fs.AttrChange{Size: &size}))
		}},
		{"touch", syscall.EACCES, func(s fs.Session, _, file format.Ino) error {
			return errorOf(s.SetAttr(ctx, file, fs.AttrChange{Touch: true, Atime: &now, Mtime: &now}))
		}},
		{"set a time", syscall.EPERM, func(s fs.Session, _, file format.Ino) error {
			return errorOf(s.SetAttr(ctx, file, fs.AttrChange{Mtime: &now}))
		}},
		{"chmod", syscall.EPERM, func(s fs.Session, _, file format.Ino) error {
			return errorOf(s.SetAttr(ctx, file, fs.AttrChange{Mode: new(uint32)}))
		}},
		{"chgrp", syscall.EPERM, func(s fs.Session, _, file format.Ino) error {
			return errorOf(s.SetAttr(ctx, file, fs.AttrChange{GID: &owner.GID}))
		}},
		{"get an xattr", syscall.EACCES, func(s fs.Session, _, file format.Ino) error { return errorOf(s.GetXattr(ctx, file, "user.k")) }},
		{"set an xattr", syscall.EACCES, func(s fs.Session, _, file format.Ino) error { return s.SetXattr(ctx, file, "user.k", nil, 0) }},
		{"remove an ACL", syscall.EPERM, func(s fs.Session, _, file format.Ino) error { return s.RemoveXattr(ctx, file, acl.AccessName) }},
		{"pin", syscall.EACCES, func(s fs.Session, _, file format.Ino) error { return s.Tiering().SetPinned(ctx, file, true) }},
	} {
		if i == 0 {
			a.Mkdir("public")
			own("public", 0o777)
		}
		dir := fmt.Sprint(i)
		a.Mkdir(dir)
		must(t, a.Add(root, dir+"/f", 1))
		must(t, a.SetXattr(ctx, a.Ino(dir+"/f"), "user.k", nil, 0))
		own(dir, 0o700)
		own(dir+"/f", 0o600)
		d, f := a.Ino(dir), a.Ino(dir+"/f")
		wantErr(t, call.name+" by a stranger", call.do(a.Files.Session(stranger, inode.Batch), d, f), call.refusal)
		wantErr(t, call.name+" by the owner", call.do(a.Files.Session(owner, inode.Batch), d, f), nil)
	}

	s := a.Files.Session(owner, inode.Batch)
	must(t, a.Add(owner, "public/program", 1))
	file := a.Ino("public/program")
	wantErr(t, "a device", errorOf(s.Make(ctx, a.Ino("public"), "device", fs.Spec{Mode: syscall.S_IFBLK})), syscall.EPERM)
	wantErr(t, "giving a file away", errorOf(s.SetAttr(ctx, file, fs.AttrChange{UID: &stranger.UID})), syscall.EPERM)
	wantErr(t, "a trusted xattr", s.SetXattr(ctx, file, "trusted.k", nil, 0), syscall.EPERM)
	own("public/program", 0o4777)
	must(t, errorOf(a.Files.Session(stranger, inode.Batch).Write(ctx, file, []byte{1}, 0, fs.WriteOptions{})))
	if attr, err := a.Stat(ctx, file); err != nil || attr.Mode&0o7777 != 0o777 {
		t.Errorf("a stranger's write left mode %o: %v", attr.Mode, err)
	}
	finish(t, c)
}

func errorOf[T any](_ T, err error) error { return err }
