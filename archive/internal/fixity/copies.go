package fixity

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// An object is read whole, with its parity and its table, if it is no larger than smallObject, or
	// than wholeFactor times what is wanted of it. Otherwise a few files would cost a whole pack each.
	smallObject = 4 << 20
	wholeFactor = 4
	// retryTimeout is how long a repo may repeat a request, while a person waits.
	retryTimeout = 20 * time.Second
)

// A repoReader reads the copies that one repo has of a request's files.
type repoReader struct {
	ctx     context.Context
	catalog *catalog.Catalog
	store   repo.Repo
	dryRun  bool

	objects map[format.ObjectID]*visited
	// down is set once no component answers, since the repo would take as long over each object.
	down error
}

// A visited is an object, with what is known of it so far.
type visited struct {
	objectio.Object
	// examined is set once all of it has been read. The report and err are from then.
	examined bool
	report   repo.Report
	err      error
}

// read does some readings. Each round takes the next part of each, so that the files of a pack share one read of it.
func (r *repoReader) read(readings []*copyReading) {
	for len(readings) > 0 {
		byObject := map[format.ObjectID][]*copyReading{}
		for _, c := range readings {
			byObject[c.parts[0].Object] = append(byObject[c.parts[0].Object], c)
		}
		for _, id := range slices.SortedFunc(maps.Keys(byObject), func(a, b format.ObjectID) int { return bytes.Compare(a[:], b[:]) }) {
			r.readObject(id, byObject[id])
		}
		readings = slices.DeleteFunc(readings, (*copyReading).isOver)
	}
}

// readObject takes some readings over their next parts, which are in one object.
func (r *repoReader) readObject(id format.ObjectID, readings []*copyReading) {
	o, err := r.visit(id)
	if err != nil {
		for _, c := range readings {
			c.fail(err, false)
			c.parts = nil
		}
		return
	}
	parts := disjointParts(readings)
	if !o.examined && r.isWorthExamining(o, parts) {
		r.examine(o, newSink(r.ctx, unread(parts), 0))
	}
	r.readRanges(o, unread(parts))
	for _, p := range parts {
		c := p.copy
		if o.err != nil && !repo.IsFinal(o.err) && len(c.parts[0].Runs) == 0 {
			c.fail(o.err, false) // with no data to read, only that could show that the part is there
		}
		c.warning = cmp.Or(c.warning, o.warning())
		c.parts = c.parts[1:]
		if len(c.parts) == 0 {
			c.finish(r.ctx)
		}
	}
}

func (r *repoReader) visit(id format.ObjectID) (*visited, error) {
	if err := cmp.Or(r.ctx.Err(), r.down); err != nil || r.objects[id] != nil {
		return r.objects[id], err
	}
	record, err := r.catalog.Objects.Get(r.ctx, id)
	if err != nil {
		return nil, err
	}
	r.objects[id] = &visited{Object: objectio.Object{Object: record, Store: r.store}}
	return r.objects[id], nil
}

// disjointParts returns the next parts of some readings, in the order of their object. Two names
// of a file share an entry, as do a restored file and its original. The second waits for the next round.
func disjointParts(readings []*copyReading) (parts []*partReading) {
	slices.SortStableFunc(readings, func(a, b *copyReading) int { return cmp.Compare(a.parts[0].At, b.parts[0].At) })
	var end uint64
	for _, c := range readings {
		switch p := c.nextPart(); {
		case len(p.frames) == 0:
			parts = append(parts, p)
		case p.start() >= end:
			parts = append(parts, p)
			end = p.end()
		}
	}
	return parts
}

func unread(parts []*partReading) []*partReading {
	return slices.DeleteFunc(slices.Clone(parts), (*partReading).isOver)
}

// isWorthExamining reports whether much of an object is wanted, or else whether a probe finds it wanting.
func (r *repoReader) isWorthExamining(o *visited, parts []*partReading) bool {
	var wanted uint64
	for _, p := range unread(parts) {
		wanted += p.end() - p.start()
	}
	if o.Size <= max(smallObject, wholeFactor*wanted) {
		return true
	}
	o.report, o.err = o.Store.Probe(r.ctx, repo.ID(o.ID), o.Placement)
	return o.err != nil || o.hasNewDamage(o.report)
}

// hasNewDamage reports whether a report names a bad piece that the object's record does not.
func (o *visited) hasNewDamage(report repo.Report) bool {
	return slices.ContainsFunc(report.Faults, func(f repo.Fault) bool { return !f.Away && !slices.Contains(o.Bad, uint8(f.Piece)) })
}

// examine reads all that is stored of an object, unless that has been done. Only that tells damage from
// a failure that may pass. It records the damage, so that a rebuild mends it.
func (r *repoReader) examine(o *visited, dst io.Writer) {
	if o.examined {
		return
	}
	o.examined = true
	o.report, o.err = o.VerifyTo(r.ctx, dst)
	found, telling := objectio.FindingOf(o.report, o.err)
	if !telling {
		r.noteOutage(o.err)
		return
	}
	// A piece on a disk that is away is neither good nor bad, so its record stays as it is.
	if slices.ContainsFunc(found.Faults, func(f repo.Fault) bool { return f.Away }) {
		if !found.Lost && !o.hasNewDamage(o.report) {
			return
		}
		found.Checked = time.Time{}
		found.Faults = slices.DeleteFunc(slices.Clone(found.Faults), func(f repo.Fault) bool { return f.Away && !slices.Contains(o.Bad, uint8(f.Piece)) })
	}
	if !r.dryRun {
		// The caller is told of the damage all the same, and the next scrub records it.
		_ = found.Record(r.ctx, r.catalog, &o.Object.Object)
	}
}

func (r *repoReader) noteOutage(cause error) {
	if h, err := r.store.Health(r.ctx); err != nil || !h.AnyHealthy() {
		r.down = cause
	}
}

// readRanges reads what is left of some parts. Damage elsewhere in the object is not held against any of them.
func (r *repoReader) readRanges(o *visited, parts []*partReading) {
	for len(parts) > 0 {
		n := 1
		for n < len(parts) && parts[n].start()-parts[n-1].end() <= object.MaxGap {
			n++
		}
		_ = r.readNeighbours(o, parts[:n]) // a part that it leaves unread is tried alone
		if left := unread(parts[:n]); len(left) > 0 {
			r.readAlone(o, left[0])
		}
		parts = unread(parts)
		if o.err != nil && !repo.IsFinal(o.err) {
			for _, p := range parts {
				p.fail(o.err, false)
			}
			return
		}
	}
}

func (r *repoReader) readNeighbours(o *visited, parts []*partReading) error {
	if r.down != nil {
		return r.down
	}
	from, to := parts[0].start(), parts[len(parts)-1].end()
	report, err := o.Store.Read(r.ctx, repo.ID(o.ID), o.Placement, int64(from), int64(to-from), newSink(r.ctx, parts, from))
	if slices.ContainsFunc(report.Faults, func(f repo.Fault) bool { return !f.IsOutage() && !slices.Contains(o.Bad, uint8(f.Piece)) }) {
		r.examine(o, io.Discard)
	}
	return err
}

// readAlone ends the reading of a part that has failed once: with its bytes, or with the reason why not.
func (r *repoReader) readAlone(o *visited, p *partReading) {
	r.examine(o, io.Discard)
	p.err = nil
	err := r.readNeighbours(o, []*partReading{p})
	switch {
	case p.isOver():
	case p.err != nil:
		p.fail(fmt.Errorf("object %s: %w", o.ID, p.err), repo.IsFinal(o.err))
	default:
		p.fail(cmp.Or(err, io.ErrUnexpectedEOF), repo.IsFinal(o.err) && blamesBytes(err))
	}
}

// blamesBytes reports whether a read has failed on what is stored, and not only on the way to it.
func blamesBytes(err error) bool {
	lost, ok := errors.AsType[*repo.LostError](err)
	return ok && (lost.Final || slices.ContainsFunc(lost.Faults, func(f repo.Fault) bool {
		return errors.Is(f.Err, repo.ErrCorrupt) || errors.Is(f.Err, fs.ErrNotExist)
	}))
}

// warning says what is wrong with an object, for the files that could be read from it.
func (o *visited) warning() string {
	switch {
	case repo.IsFinal(o.err), o.Lost && !o.examined:
		return fmt.Sprintf("its bytes are right, but other parts of object %s are lost; run scoutctl repo rebuild", o.ID)
	case o.err != nil:
		return "its bytes are right, but the rest of its object could not be checked: " + o.err.Error()
	case o.report.Degraded():
		return fmt.Sprintf("its bytes are right, but object %s is degraded (%s); see scoutctl repo status", o.ID, o.report.Faults[0])
	case o.Degraded && !o.examined:
		return fmt.Sprintf("its bytes are right, but object %s is degraded; see scoutctl repo status", o.ID)
	}
	return ""
}
