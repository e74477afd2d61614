package scrub

import (
	"bytes"
	"errors"
	"slices"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// windowSize is how much of an object one request reads, for the sake of the next files in a pack.
const windowSize = 4 << 20

// A source finds the bytes of a part that is in a lost object: on the device,
// in another repo, in those stripes of the object itself that have survived, or
// for a cut file, in the copies of its base.
type source struct {
	job     *job
	hasher  *object.FrameHasher
	buf     []byte
	windows map[string]*window // by repo
	// down has the repos that did not answer, and would take as long over each file.
	down map[string]bool

	referrer  *copies.Referrer
	useDevice bool
	copies    [][]format.Part
	// bases is the copies of the base, if the part is of a file that is cut.
	bases [][]format.Part
}

// A window is the bytes that were last read from a repo.
type window struct {
	object format.ObjectID
	at     uint64
	bytes.Buffer
}

func (j *job) newSource() *source {
	return &source{
		job: j, hasher: object.NewFrameHasher(), buf: blockdev.Buffer(inode.MaxIO / blockdev.BlockSize),
		windows: map[string]*window{}, down: map[string]bool{},
	}
}

// choose makes h's part the one to read.
func (s *source) choose(h *copies.Referrer, useDevice bool) error {
	within := format.Run{Offset: h.Part.Start, Length: h.Part.End - h.Part.Start}
	parts, err := s.job.catalog.Copies.PartsOfVersion(s.job.ctx, h.Ino, h.Part.Version, within)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(parts, func(p format.Part) bool { return p.Slot == h.Part.Slot })
	s.referrer = h
	s.useDevice = useDevice
	s.copies = append(bySlot(others), []format.Part{h.Part})
	s.bases = nil
	if h.Cut == (format.Truncation{}) {
		return nil
	}
	parts, err = s.job.catalog.Copies.PartsOfVersion(s.job.ctx, h.Ino, h.Cut.Base, within)
	s.bases = bySlot(parts)
	return err
}

// bySlot divides the parts of one version into its copies.
func bySlot(parts []format.Part) (copies [][]format.Part) {
	for i, p := range parts {
		if i == 0 || parts[i-1].Slot != p.Slot {
			copies = append(copies, nil)
		}
		copies[len(copies)-1] = append(copies[len(copies)-1], p)
	}
	return copies
}

// read returns up to MaxIO bytes of the file, which are good until the next call.
func (s *source) read(run format.Run) ([]byte, error) {
	ctx, pieces := s.job.ctx, []filedata.ReadRequest{{Ino: s.referrer.Ino, Version: s.referrer.Part.Version, Run: run}}
	if s.useDevice && filedata.ReadBatch(ctx, s.job.inodes, s.buf, pieces) == nil && pieces[0].Err == nil {
		return pieces[0].Data, nil
	}
	data := s.buf[:run.Length]
	if slices.ContainsFunc(s.copies, func(parts []format.Part) bool { return s.readCopy(parts, run, data) }) {
		return data, nil
	}
	kept := s.referrer.Cut.Clip(run)
	if slices.ContainsFunc(s.bases, func(parts []format.Part) bool { return s.readCopy(parts, kept, data[:kept.Length]) }) {
		clear(data[kept.Length:])
		return data, nil
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return nil, errNoSource
}

// readCopy reports whether one copy gave every byte of a run, verified.
func (s *source) readCopy(parts []format.Part, run format.Run, data []byte) bool {
	next := run.Offset
	for i := range parts {
		p := &parts[i]
		label := p.Label(s.referrer.Ino)
		for _, f := range object.Frames(p, run) {
			if f.Offset > next {
				return false
			}
			stored := s.fetch(p, f)
			if stored == nil || !s.hasher.Matches(stored[f.Length:], label, f.Offset, stored[:f.Length]) {
				return false
			}
			if next < f.End() {
				next += uint64(copy(data[next-run.Offset:], stored[next-f.Offset:f.Length]))
			}
		}
	}
	return next == run.End()
}

// fetch returns a frame with its checksum, or nil.
func (s *source) fetch(p *format.Part, f object.Frame) []byte {
	if s.windows[p.Repo] == nil {
		s.windows[p.Repo] = &window{}
	}
	w := s.windows[p.Repo]
	// Damage later in a whole window must not hide a frame that is sound.
	for _, length := range []uint64{windowSize, f.Next() - f.At} {
		if !w.has(p.Object, f) && !s.down[p.Repo] {
			s.down[p.Repo] = isDown(s.fill(w, p.Object, f.At, length))
		}
	}
	if !w.has(p.Object, f) {
		return nil
	}
	return w.Bytes()[f.At-w.at : f.Next()-w.at]
}

func (w *window) has(id format.ObjectID, f object.Frame) bool {
	return w.object == id && w.at <= f.At && f.Next() <= w.at+uint64(w.Len())
}

// fill leaves a correct prefix in the window, even after an error.
func (s *source) fill(w *window, id format.ObjectID, at, length uint64) error {
	w.Reset()
	w.object = id
	w.at = at
	obj, err := s.job.catalog.Objects.Get(s.job.ctx, id)
	if err != nil {
		return err
	}
	r, err := s.job.policy.Open(obj.Repo)
	if err != nil {
		return err
	}
	_, err = r.Read(s.job.ctx, repo.ID(id), obj.Placement, int64(at), int64(min(length, obj.Size-at)), &w.Buffer)
	return err
}

func isDown(err error) bool {
	lost, ok := errors.AsType[*repo.LostError](err)
	return ok && slices.ContainsFunc(lost.Faults, func(f repo.Fault) bool {
		return errors.Is(f.Err, repo.ErrTimeout) || errors.Is(f.Err, repo.ErrUnavailable)
	})
}
