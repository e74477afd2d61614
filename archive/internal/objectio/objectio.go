// Package objectio joins an object's record in the catalogue to its bytes in a repo:
// the steps that every writer of objects shares, and reads that bypass the stager.
package objectio

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// tailGuess is enough for most tails, and costs a repo about as much as a few bytes.
	tailGuess = 256 << 10
	// endTimeout is how long an interrupted write tries to close its object's record.
	endTimeout = 2 * time.Second
	// clockSlack allows for a writer whose clock ran ahead of the one that dated the loss of records.
	clockSlack = 10 * time.Minute
)

// An Object is an object's record, and the repo that holds it.
type Object struct {
	format.Object
	Store repo.Repo
}

// New returns an object that is about to be written.
func New(id format.ObjectID, name string, in repo.Repo) *Object {
	return &Object{Object: format.Object{ID: id, Repo: name}, Store: in}
}

// Open streams a range. Close ends the read.
func (o *Object) Open(ctx context.Context, offset, length int64) io.ReadCloser {
	r, w := io.Pipe()
	go func() {
		_, err := o.Store.Read(ctx, repo.ID(o.ID), o.Placement, offset, length, w)
		w.CloseWithError(err)
	}()
	return r
}

// Tail reads the object's description of itself.
func (o *Object) Tail(ctx context.Context) (object.Tail, error) {
	return object.ReadTail(&tailReader{ctx: ctx, object: o, start: int64(o.Size)}, int64(o.Size))
}

// ListedTail is Tail for an object whose placement and size may be from a listing of in. If
// the object turns out to be encrypted, it changes them to those that its writer had.
func (o *Object) ListedTail(ctx context.Context, in *encryption.Repo) (object.Tail, error) {
	tail, malformed := o.Tail(ctx)
	if !errors.Is(malformed, object.ErrMalformed) || o.IsEncrypted() {
		return tail, malformed
	}
	at, size, err := in.Identify(ctx, repo.ID(o.ID), o.Placement, int64(o.Size))
	if at == nil {
		return tail, cmp.Or(err, malformed)
	}
	o.Placement = at
	o.Size = uint64(size)
	return o.Tail(ctx)
}

// A tailReader keeps the end of an object, from start on.
type tailReader struct {
	ctx    context.Context
	object *Object
	start  int64
	end    []byte
}

func (t *tailReader) ReadAt(p []byte, offset int64) (int, error) {
	o := t.object
	if offset < t.start {
		from := max(0, min(offset, int64(o.Size)-tailGuess))
		var before bytes.Buffer
		if _, err := o.Store.Read(t.ctx, repo.ID(o.ID), o.Placement, from, t.start-from, &before); err != nil {
			return 0, err
		}
		t.start = from
		t.end = append(before.Bytes(), t.end...)
	}
	return bytes.NewReader(t.end).ReadAt(p, offset-t.start)
}

// Write runs fn as the writer of a new object, and then calls End.
func Write(ctx context.Context, c *catalog.Catalog, name string, fn func(format.ObjectID) error) error {
	id, err := c.Objects.Begin(ctx, name)
	if err != nil {
		return err
	}
	return errors.Join(fn(id), End(ctx, c, id))
}

// End gives up the right to refer to a new object. It goes on for a moment after ctx has
// ended: an object that is left open counts as being written for as long as this node lives.
func End(ctx context.Context, c *catalog.Catalog, id format.ObjectID) error {
	patient, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(endTimeout, cancel) })()
	return c.Objects.End(patient, id)
}

// PutWithRetries repeats a Put for as long as other components may take the object. It
// then gives the object its placement, and the pieces that could not be written.
func (o *Object) PutWithRetries(put func() (repo.Placement, repo.Report, error)) error {
	for tries := 1; ; tries++ {
		at, report, err := put()
		if !errors.Is(err, repo.ErrTryAgain) || tries == repo.MaxTries {
			o.Placement = at
			o.Bad = report.BadPieces()
			return err
		}
	}
}

// MayBeUnrecorded reports whether an object is old enough to be among those that a catalogue may have lost at some time.
func MayBeUnrecorded(id format.ObjectID, incompleteBefore time.Time) bool {
	return id.Begun().Before(incompleteBefore.Add(clockSlack))
}
