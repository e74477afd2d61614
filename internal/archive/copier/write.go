package copier

import (
	"context"
	"errors"
	"time"

	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/client"
	"github.com/scout-archive/scout/internal/metrics"
)

// endPatience is how long an interrupted write tries to close its object's record.
const endPatience = 2 * time.Second

// write shows the order of durability: the object is whole in its repo before
// the volume has its placement, and has that before any file refers to it.
func (l *lane) write(ctx context.Context, entries []*entry) (err error) {
	if err := l.lanes.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.lanes.Release(1)
	if err := l.refusal(); err != nil {
		return err
	}
	catalog := l.client.Catalog()
	id, err := catalog.BeginObject(ctx, l.repo)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.end(ctx, id)) }()
	body, placement, err := l.put(ctx, id, entries)
	if err != nil {
		return err
	}
	if err := catalog.StoreObject(ctx, id, placement, body.size); err != nil {
		return err
	}
	for i, e := range body.written {
		if e.part.Object, e.part.Entry = id, uint32(i); !e.failed() {
			e.fail(catalog.AddPart(ctx, e.File.Attr.Ino, e.part))
			l.count(e.part.Runs)
		}
	}
	return nil
}

func (l *lane) count(runs []client.Run) {
	var copied metrics.Amount
	for _, r := range runs {
		copied.Bytes += r.Length
	}
	l.client.Counters().Archived.Add(copied)
}

func (l *lane) put(ctx context.Context, id client.ObjectID, entries []*entry) (*body, repo.Placement, error) {
	r, err := l.batch.Policy.Open(l.repo)
	if err != nil {
		l.score(err)
		return nil, nil, err
	}
	for tries := 1; ; tries++ {
		body := l.newBody(ctx, entries)
		placement, err := r.Put(ctx, repo.ID(id), body)
		if body.stop(); errors.Is(err, repo.ErrTryAgain) && tries < repo.MaxTries {
			continue
		}
		if !errors.Is(err, errNothingLeft) {
			l.score(err)
		}
		return body, placement, err
	}
}

// end goes on for a moment after ctx has ended: an object that is left open
// counts as being written for as long as this node lives.
func (l *lane) end(ctx context.Context, id client.ObjectID) error {
	patient, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(endPatience, cancel) })()
	return l.client.Catalog().EndObject(patient, id)
}
