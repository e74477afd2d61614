package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An action is what a verb does with the paths of one request.
type action interface {
	// apply deals with one path, and with what lies below it.
	apply(it item) error
	// finish completes whatever apply has put off.
	finish() error
}

// readingVerbs tell the caller of files, and so are bound by their namespaces.
var readingVerbs = []controlpb.Verb{controlpb.Verb_STAT, controlpb.Verb_LIST, controlpb.Verb_SUM, controlpb.Verb_VERIFY}

func (s *Service) Files(request *controlpb.FilesRequest, stream grpc.ServerStreamingServer[controlpb.FileBatch]) error {
	ctx, cancel := context.WithCancel(stream.Context())
	purpose := inode.Maintenance // no permission of a namespace binds moves between tiers
	if slices.Contains(readingVerbs, request.Verb) {
		purpose = inode.Batch
	}
	w := &walk{ctx: ctx, member: s.member, session: sessionOf(ctx, s.member.Files, purpose), uid: CallerOf(ctx).UID, stream: stream}
	defer w.agentCalls.Wait()
	defer cancel()
	act, err := s.actionFor(request, w)
	if err != nil {
		return s.recordRefusal(ctx, request, err)
	}
	if r, audited := act.(*retainer); audited {
		err = r.runAudited()
	} else {
		err = w.run(act, request.Paths)
	}
	return errors.Join(err, w.flush(), stream.Send(&controlpb.FileBatch{Totals: w.outcomes.totals()}))
}

func (w *walk) run(act action, paths []string) (err error) {
	for i, path := range paths {
		it := item{index: i}
		it.Attr, err = w.resolve(path)
		if err != nil {
			err = w.fail(it, err)
		} else {
			err = act.apply(it)
		}
		if err != nil {
			return err
		}
	}
	return act.finish()
}

func (s *Service) actionFor(request *controlpb.FilesRequest, w *walk) (action, error) {
	if len(request.Paths) > BatchFiles {
		return nil, fmt.Errorf("a request may name at most %d paths", BatchFiles)
	}
	switch request.Verb {
	case controlpb.Verb_STAT, controlpb.Verb_LIST:
		return &lister{walk: w, recursive: request.Recursive, entries: request.Verb == controlpb.Verb_LIST}, nil
	case controlpb.Verb_SUM, controlpb.Verb_VERIFY:
		return newExaminer(request, w, s.isReadOnly(w.ctx))
	case controlpb.Verb_CANCEL:
		return &canceller{walk: w, work: newWaiting(w.ctx, s.member), recursive: request.Recursive, named: map[format.Ino]bool{}}, nil
	case controlpb.Verb_RELEASE, controlpb.Verb_CHECK_RELEASE:
		if s.isReadOnly(w.ctx) {
			return nil, ErrReadOnly
		}
		return newReleaser(request, w), checkStaging(request)
	case controlpb.Verb_RETAIN, controlpb.Verb_HOLD, controlpb.Verb_UNHOLD:
		return s.newRetainer(request, w)
	case controlpb.Verb_PIN, controlpb.Verb_UNPIN:
		if s.isReadOnly(w.ctx) {
			return nil, ErrReadOnly
		}
		fallthrough
	case controlpb.Verb_ARCHIVE, controlpb.Verb_STAGE:
		return &tierMover{walk: w, request: request, meter: progressMeter{walk: w, wanted: request.Progress}}, checkStaging(request)
	}
	return nil, errors.New("this scoutd is older than scoutctl, and lacks the command")
}

func checkStaging(r *controlpb.FilesRequest) error {
	switch a := r.Ahead; {
	case r.Verb != controlpb.Verb_STAGE && (r.Async || r.Memory || a != nil):
		return errors.New("the request has options that only stage takes")
	case a != nil && (a.Files < 1 || a.Files > MaxAhead):
		return fmt.Errorf("from 1 to %d files can be staged ahead", MaxAhead)
	}
	return nil
}

func (w *walk) resolve(path string) (inode.Attr, error) {
	if strings.Contains(path, "\x00") || slices.Contains(strings.Split(path, "/"), "..") {
		return inode.Attr{}, syscall.EINVAL
	}
	return pathwalk.Resolve(w.ctx, w.session, path)
}
