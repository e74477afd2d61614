package volumetree

import (
	"bytes"
	"strings"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An offlinePartial is a large file on its way to the repos, an object after another. Its
// partial file is offline, and as long as the objects that are finished.
type offlinePartial struct {
	*devicePartial
	plan *offlinePlan
	note []byte

	mu sync.Mutex // guards the rest
	// The open object holds the file from start up to at.
	object    archive.DirectWriter
	start, at uint64
	failure   error
}

func (p *devicePartial) beginOffline(plan *offlinePlan, source [tree.SourceHashSize]byte, left *fs.Description) tree.Partial {
	s := &offlinePartial{devicePartial: p, plan: plan, note: append(source[:], "in "+strings.Join(plan.repos, " ")...)}
	if bytes.Equal(left.Note, s.note) && left.DataVersion == 1 && left.Size <= p.entry.Size {
		plan.entry.Ino, s.start, s.at = left.Ino, left.Size, left.Size
		plan.entry.SumState = left.SumState
	}
	p.ino = plan.entry.Ino
	return tree.Partial{ID: p.partials.Add(s), InOrder: true, From: s.start}
}

func (s *offlinePartial) write(runs []format.Run, data []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure == nil {
		s.failure = tree.EachRun(runs, data, s.append)
	}
	return s.failure
}

func (s *offlinePartial) append(data []byte, offset uint64) error {
	size, length := s.entry.Size, uint64(len(data))
	if offset < s.at || offset > size || length > size-offset || offset%tree.Block != 0 || length%tree.Block != 0 && offset+length != size {
		return syscall.EINVAL
	}
	for len(data) > 0 {
		if s.object != nil && s.object.Room(s.plan.limit) == 0 {
			if err := s.record(offset); err != nil {
				return err
			}
		}
		if err := s.open(); err != nil {
			return err
		}
		n := min(uint64(len(data)), s.object.Room(s.plan.limit))
		if err := s.object.Write(data[:n], offset); err != nil {
			return err
		}
		data, offset, s.at = data[n:], offset+n, offset+n
	}
	return nil
}

func (s *offlinePartial) open() (err error) {
	if s.object != nil {
		return nil
	}
	s.object, err = s.repos.Begin(s.plan.repos)
	if err == nil {
		s.object.Open(s.plan.entry, s.start)
	}
	return err
}

// record stores the open object, and lengthens the partial file to end.
func (s *offlinePartial) record(end uint64) (err error) {
	defer s.closeObject()
	s.object.End(end)
	if err := s.object.Store(); err != nil {
		return err
	}
	if s.start == 0 {
		f := fs.NewFile{Name: s.temp, Spec: fs.Spec{Mode: 0o600}, Size: end, Replace: true}
		err = s.session.Copier().MakeStored(s.ctx, s.dir, s.ino, f, s.object.Parts(0), s.note)
	} else {
		err = s.session.Copier().ExtendStored(s.ctx, s.ino, s.object.Parts(0))
	}
	s.start = end
	s.plan.entry.SumState = s.object.Parts(0)[0].SumState
	return err
}

func (s *offlinePartial) closeObject() {
	if s.object != nil {
		s.object.Close()
	}
	s.object = nil
}

func (*offlinePartial) mark(int) error { return syscall.EINVAL }

func (s *offlinePartial) finish() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure == nil && (s.start < s.entry.Size || s.start == 0) {
		s.failure = s.open()
		if s.failure == nil {
			s.failure = s.record(s.entry.Size)
		}
	}
	if s.failure != nil {
		return s.failure
	}
	return s.devicePartial.finish()
}

func (s *offlinePartial) abandon() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closeObject()
	s.failure = syscall.EBADF
}
