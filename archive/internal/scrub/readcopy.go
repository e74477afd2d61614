package scrub

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// readCopyTimeout is how long a reader of a bad block waits for one copy.
const readCopyTimeout = 20 * time.Second

var errRecordedLost = errors.New("the object is recorded as lost")

// ReadCopy is that of inode.CopyReader. It tries the copies of the version in turn.
func (s *Service) ReadCopy(ctx context.Context, file format.Label, run format.Run) ([]byte, error) {
	if run.Length > inode.MaxIO || run.Offset > format.MaxFileSize {
		return nil, syscall.EINVAL
	}
	p, err := s.policies.Current(ctx)
	if err != nil {
		return nil, err
	}
	parts, err := s.catalog.Copies.PartsOfVersion(ctx, file.Ino, file.Version, run)
	if err != nil {
		return nil, err
	}
	var failure error
	for _, parts := range bySlot(parts) {
		if last := &parts[len(parts)-1]; !last.Last && last.End < run.End() {
			continue // the copy was never finished
		}
		data, err := s.readParts(ctx, p, file.Ino, parts, run)
		if err == nil {
			return data, nil
		}
		if !errors.Is(err, errRecordedLost) {
			failure = cmp.Or(failure, err)
		}
	}
	return nil, failure
}

// readParts returns a run of a file from the parts of one copy.
func (s *Service) readParts(ctx context.Context, p *policy.Policy, ino format.Ino, parts []format.Part, run format.Run) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, readCopyTimeout)
	defer cancel()
	data, hasher := make([]byte, run.Length), object.NewFrameHasher()
	for i := range parts {
		part := &parts[i]
		frames := object.Frames(part, run)
		if len(frames) == 0 {
			continue
		}
		stored, err := s.readObject(ctx, p, part.Object, frames[0].At, frames[len(frames)-1].Next())
		if err != nil {
			return nil, err
		}
		for _, f := range frames {
			frame := stored[f.At-frames[0].At:][:f.Length+object.SumSize]
			if !hasher.Matches(frame[f.Length:], part.Label(ino), f.Offset, frame[:f.Length]) {
				return nil, fmt.Errorf("repo %s: object %s: wrong checksum for inode %d at offset %d", part.Repo, part.Object, ino, f.Offset)
			}
			from := max(f.Offset, run.Offset)
			copy(data[from-run.Offset:], frame[from-f.Offset:f.Length])
		}
	}
	return data, nil
}

// readObject returns the bytes of an object between two offsets. One that is recorded as lost may still have those.
func (s *Service) readObject(ctx context.Context, p *policy.Policy, id format.ObjectID, from, to uint64) ([]byte, error) {
	obj, err := s.catalog.Objects.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	r, err := p.Open(obj.Repo)
	if err != nil {
		return nil, err
	}
	stored := bytes.NewBuffer(make([]byte, 0, to-from))
	_, err = r.Read(ctx, repo.ID(id), obj.Placement, int64(from), int64(to-from), stored)
	if err == nil && uint64(stored.Len()) != to-from {
		err = fmt.Errorf("repo %s: object %s is too short", obj.Repo, id)
	}
	if err != nil && obj.Lost {
		err = errRecordedLost
	}
	return stored.Bytes(), err
}
