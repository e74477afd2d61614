package encryption

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"filippo.io/age"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// The ends of cachedEnds objects are kept for endsFreshFor. That serves a reader who goes
	// through an object, and hides damage to them from no one for long.
	cachedEnds   = 64
	endsFreshFor = 10 * time.Second
)

// ends is what age reads of an object to open it: its header and its last chunk, as they are stored.
type ends struct {
	head, last []byte
	fetched    time.Time
}

type endsKey struct {
	id     repo.ID
	stored string
}

// An object is an encrypted object during one call.
type object struct {
	repo   *Repo
	label  label
	layout layout
	stored repo.Placement

	mu sync.Mutex // guards the rest while the ends are fetched
	// report adds up those of the call's requests, of which there have been so many.
	report   repo.Report
	requests int
}

// locate reports whether a placement is that of an encrypted object. The driver refuses one that is neither that nor its own.
func (r *Repo) locate(id repo.ID, at repo.Placement) (*object, bool) {
	e, stored := format.SplitPlacement(at)
	if e == (format.Encryption{}) || e.Size > maxSize {
		return nil, false
	}
	return &object{repo: r, label: label{r.archive, id, e.Key}, layout: layout(e.Size), stored: stored}, true
}

// read writes a range that is not empty to dst.
func (o *object) read(ctx context.Context, offset, end int64, dst io.Writer) error {
	d, err := o.open(ctx, offset, end, dst)
	if err != nil {
		return err
	}
	// The last chunk came with the ends.
	first, beyond := offset/chunkSize, min((end-1)/chunkSize+1, o.layout.lastChunk())
	if first < beyond {
		d.at = chunkAt(first)
		if err := o.fetch(ctx, chunkAt(first), chunkAt(beyond), d); err != nil {
			return cmp.Or(d.damage, err)
		}
	}
	return d.finish()
}

// open authenticates the object's header and its size, and returns the decrypter of a range.
func (o *object) open(ctx context.Context, offset, end int64, dst io.Writer) (*decrypter, error) {
	key, err := o.repo.keys.find(ctx, o.label.key)
	if err != nil {
		return nil, err
	}
	cacheKey, last := endsKey{o.label.id, string(o.stored)}, o.layout.lastChunk()
	e, _ := o.repo.ends.Get(cacheKey)
	// What a caller asks for always comes from the repo, since it may be asking to find out if that still has it.
	if time.Since(e.fetched) > endsFreshFor || end >= last*chunkSize {
		o.repo.ends.Remove(cacheKey)
		e, err = o.fetchEnds(ctx)
		if err != nil {
			return nil, err
		}
	}
	d := &decrypter{dst: dst, next: offset, end: end}
	d.source.head = segment{0, e.head}
	d.source.last = segment{chunkAt(last), e.last}
	plain, size, err := age.DecryptReaderAt(&d.source, o.layout.storedSize(), key.Identity())
	named, labelled := o.label.keyIn(e.head)
	if err != nil || size != int64(o.layout) || !labelled || named != key.ID {
		return nil, errNotAuthentic
	}
	o.repo.ends.Add(cacheKey, e)
	d.plain = plain
	return d, nil
}

func (o *object) fetchEnds(ctx context.Context) (ends, error) {
	began := time.Now()
	var head, last bytes.Buffer
	if o.layout.lastChunk() == 0 {
		err := o.fetch(ctx, 0, o.layout.storedSize(), &last)
		return ends{head: last.Next(payloadAt), last: last.Bytes(), fetched: began}, err
	}
	var headErr error
	var fetching sync.WaitGroup
	fetching.Go(func() { headErr = o.fetch(ctx, 0, payloadAt, &head) })
	lastErr := o.fetch(ctx, chunkAt(o.layout.lastChunk()), o.layout.storedSize(), &last)
	fetching.Wait()
	return ends{head: head.Bytes(), last: last.Bytes(), fetched: began}, cmp.Or(headErr, lastErr)
}

// fetch reads a range of the stored bytes.
func (o *object) fetch(ctx context.Context, from, to int64, dst io.Writer) error {
	report, err := o.repo.store.Read(ctx, o.label.id, o.stored, from, to-from, dst)
	o.addReport(report)
	return err
}

func (o *object) addReport(report repo.Report) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.requests == 0 || report.Margin < o.report.Margin {
		o.report.Margin = report.Margin
	}
	o.requests++
	for _, f := range report.Faults {
		if !slices.Contains(o.report.BadPieces(), uint8(f.Piece)) {
			o.report.Faults = append(o.report.Faults, f)
		}
	}
}
