package control

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/client"
)

// An action is what a verb does with the paths of one request.
type action interface {
	// apply deals with one path, and with what lies below it.
	apply(it item) error
	// finish completes whatever apply has put off.
	finish() error
}

func (s *service) Files(request *FilesRequest, stream grpc.ServerStreamingServer[FileBatch]) error {
	ctx := stream.Context()
	w := &walk{ctx: ctx, client: s.client, who: userOf(ctx).caller(), stream: stream}
	act, err := s.actionFor(request, w)
	if err != nil {
		return err
	}
	for i, path := range request.Paths {
		it := item{index: i}
		if it.Attr, err = w.resolve(string(path)); err != nil {
			err = w.fail(it, err)
		} else {
			err = act.apply(it)
		}
		if err != nil {
			return errors.Join(err, w.flush())
		}
	}
	return errors.Join(act.finish(), w.flush())
}

func (s *service) actionFor(request *FilesRequest, w *walk) (action, error) {
	if len(request.Paths) > batchFiles {
		return nil, fmt.Errorf("a request may name at most %d paths", batchFiles)
	}
	switch request.Verb {
	case Verb_STAT, Verb_LIST:
		return &lister{walk: w, recursive: request.Recursive, entries: request.Verb == Verb_LIST}, nil
	case Verb_RELEASE:
		if s.readOnly {
			return nil, errReadOnly
		}
		fallthrough
	case Verb_ARCHIVE, Verb_STAGE:
		return &mover{walk: w, recursive: request.Recursive, verb: request.Verb}, nil
	}
	return nil, errors.New("this scoutd is older than scoutctl, and lacks the command")
}

func (w *walk) resolve(path string) (client.Attr, error) {
	if strings.Contains(path, "\x00") || slices.Contains(strings.Split(path, "/"), "..") {
		return client.Attr{}, syscall.EINVAL
	}
	return w.client.Resolve(w.ctx, w.who, path)
}

// A lister answers with attributes.
type lister struct {
	*walk
	recursive bool
	entries   bool // a directory stands for its entries
}

func (l *lister) apply(it item) error {
	if it.Type() != client.Directory || !l.entries {
		if err := l.describe(it); err != nil {
			return err
		}
	}
	if it.Type() == client.Directory && (l.entries || l.recursive) {
		return l.descend(it, l.recursive, l.describe)
	}
	return nil
}

func (*lister) finish() error { return nil }

func (l *lister) describe(it item) error {
	a := &Attributes{
		Ino: uint64(it.Ino), Type: it.Type().String(), Mode: it.Mode &^ syscall.S_IFMT, Uid: it.UID, Gid: it.GID, Size: it.Size,
		MtimeSeconds: it.Mtime.Unix(), MtimeNanoseconds: uint32(it.Mtime.Nanosecond()), State: string(it.State()),
		DataVersion: uint64(it.DataVersion), OnlineBytes: it.OnlineBytes, OfflineBytes: it.OfflineBytes,
	}
	if it.Type() == client.Regular {
		copies, err := l.client.Copies(l.ctx, it.Ino)
		if err != nil {
			return l.fail(it, err)
		}
		for _, c := range copies {
			a.Copies = append(a.Copies, c.Repo)
		}
	}
	return l.answer(it, &File{Attributes: a})
}
