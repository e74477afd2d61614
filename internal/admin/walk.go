package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	sync "sync"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// listPage is how many entries of a directory are read, and sorted, at a time.
	listPage = 1024
	// maxBelow limits the path that a walk builds, and so its depth.
	maxBelow = 4 * syscall.PathMax
	// answerBytes is small so that a listing starts to appear at once.
	answerBytes = 64 << 10
)

// An item is a file that a request named, or that a walk found.
type item struct {
	index int    // of the request's path
	below string // empty for that path itself
	inode.Attr
}

// A walk is one Files request. The errors that its methods return end it; a
// failure of one file goes to the caller through fail.
type walk struct {
	ctx     context.Context
	member  *member.Member
	session fs.Session
	uid     uint32
	stream  grpc.ServerStreamingServer[controlpb.FileBatch]

	answers  []*controlpb.File
	size     int // of answers
	outcomes outcomes
	// agentCalls is what runs beside the walk, and must end with it.
	agentCalls sync.WaitGroup
}

// eachFile visits a regular file or, if recursive, those below a directory.
func (w *walk) eachFile(it item, recursive bool, visit func(item) error) error {
	switch {
	case it.Type() == format.Regular:
		return visit(it)
	case it.Type() != format.Directory:
		return w.fail(it, fmt.Errorf("not a regular file (%s)", it.Type()))
	case !recursive:
		return w.fail(it, errors.New("is a directory; pass -r for the files in it"))
	}
	return w.descend(it, true, func(it item) error {
		if it.Type() != format.Regular {
			return nil
		}
		return visit(it)
	})
}

// descend visits a directory's entries and, if deep, all below them.
func (w *walk) descend(dir item, deep bool, visit func(item) error) error {
	d := &descent{walk: w, index: dir.index, below: []byte(dir.below), deep: deep, visit: visit}
	return d.list(dir.Attr)
}

// A descent is the part of a walk below one directory.
type descent struct {
	*walk
	index int
	// below is the path that it has come to. All its levels share it, or a deep tree would take the square of its depth.
	below []byte
	deep  bool
	visit func(item) error
}

// item returns what is at the first bytes of the path.
func (d *descent) item(length int, a inode.Attr) item {
	return item{index: d.index, below: string(d.below[:length]), Attr: a}
}

// list goes through the directory that the descent has come to.
func (d *descent) list(dir inode.Attr) error {
	length := len(d.below)
	if length > maxBelow {
		return d.fail(d.item(length, dir), syscall.ENAMETOOLONG)
	}
	for after := uint64(0); ; {
		entries, err := d.session.ReadDir(d.ctx, dir.Ino, after, listPage)
		if err != nil || len(entries) == 0 {
			return d.fail(d.item(length, dir), err)
		}
		after = entries[len(entries)-1].Pos
		slices.SortFunc(entries, func(a, b format.Dirent) int { return strings.Compare(a.Name, b.Name) })
		for _, e := range entries {
			d.below = d.below[:length]
			if length > 0 {
				d.below = append(d.below, '/')
			}
			d.below = append(d.below, e.Name...)
			if err := d.enter(dir.Ino, e); err != nil {
				return err
			}
		}
	}
}

func (d *descent) enter(dir format.Ino, e format.Dirent) error {
	a, err := d.session.LookupEntry(d.ctx, dir, e)
	if errors.Is(err, syscall.ENOENT) { // Another file may have been renamed onto the name.
		a, err = d.session.Lookup(d.ctx, dir, e.Name)
	}
	if err != nil {
		return d.fail(d.item(len(d.below), a), err)
	}
	if err := d.visit(d.item(len(d.below), a)); err != nil || !d.deep || a.Type() != format.Directory {
		return err
	}
	return d.list(a)
}

// fail reports a file's error, if it has one. A file that a walk found and that
// has since been deleted is no failure.
func (w *walk) fail(it item, err error) error {
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.ENOENT
	}
	switch {
	case w.ctx.Err() != nil:
		return w.ctx.Err()
	case w.member.Err() != nil:
		return w.member.Err()
	case err == nil, it.below != "" && err == syscall.ENOENT: //nolint:errorlint // a wrapped one is about something else
		return nil
	}
	w.outcomes.failed++
	w.outcomes.firstFailure = cmp.Or(w.outcomes.firstFailure, err)
	if it.Type() == format.Regular {
		w.outcomes.failedBytes += it.Size
	}
	return w.answer(it, &controlpb.File{Failure: rpc.NewError(err)})
}

func (w *walk) answer(it item, f *controlpb.File) error {
	f.Index, f.Below = uint32(it.index), it.below
	w.answers = append(w.answers, f)
	w.size += proto.Size(f)
	if w.size < answerBytes {
		return nil
	}
	return w.flush()
}

func (w *walk) flush() error {
	if len(w.answers) == 0 {
		return nil
	}
	batch := &controlpb.FileBatch{Files: w.answers}
	w.answers, w.size = nil, 0
	return w.stream.Send(batch)
}
