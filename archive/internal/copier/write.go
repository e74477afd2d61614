package copier

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (l *lane) write(ctx context.Context, entries []*entry) error {
	if err := l.lanes.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.lanes.Release(1)
	if err := l.stopReason(); err != nil {
		return err
	}
	return objectio.Write(ctx, l.catalog, l.repo, func(id format.ObjectID) error { return l.store(ctx, id, entries) })
}

// store shows the order of durability: the object is durable in its repo before
// the volume has its placement, and has that before any file refers to it.
func (l *lane) store(ctx context.Context, id format.ObjectID, entries []*entry) error {
	body, obj, err := l.put(ctx, id, entries)
	if err != nil {
		return err
	}
	if err := l.catalog.Objects.MarkStored(ctx, obj.Object); err != nil {
		return err
	}
	for i, e := range body.written {
		e.part.Object = id
		e.part.Entry = uint32(i)
		if !e.failed() {
			e.fail(l.catalog.Copies.AddPart(ctx, e.File.Attr.Ino, e.part))
			e.state = e.part.SumState
			l.countBytes(e.part.Runs)
		}
	}
	return nil
}

func (l *lane) countBytes(runs []format.Run) {
	var copied metrics.Amount
	for _, r := range runs {
		copied.Bytes += r.Length
	}
	l.node.Counters().Archived.Add(copied)
}

func (l *lane) put(ctx context.Context, id format.ObjectID, entries []*entry) (*body, *objectio.Object, error) {
	r, err := l.batch.Policy.Open(l.repo)
	if err != nil {
		l.recordOutcome(err)
		return nil, nil, err
	}
	var b *body
	obj := objectio.New(id, l.repo, r)
	err = obj.PutWithRetries(func() (repo.Placement, repo.Report, error) {
		b = l.newBody(ctx, entries)
		defer b.stop()
		return r.Put(ctx, repo.ID(id), b)
	})
	if !errors.Is(err, errNothingLeft) {
		l.recordOutcome(err)
	}
	obj.Size = b.size
	return b, obj, err
}
