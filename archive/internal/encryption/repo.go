package encryption

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"filippo.io/age"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Repo is a driver's repo behind the layer. It implements repo.Repo, with the
// differences that its methods state. Plain objects pass through it untouched.
type Repo struct {
	store   repo.Repo
	keys    *Keys
	archive [16]byte
	ends    *lru.Cache[endsKey, ends]
}

// Wrap puts the layer over a repo of an archive. A repo with no key file gets it
// too, so that an encrypted object there asks for its key, and is not taken for damage.
func Wrap(store repo.Repo, keys *Keys, archive [16]byte) *Repo {
	cache, _ := lru.New[endsKey, ends](cachedEnds) // it fails only for a size below 1
	return &Repo{store: store, keys: keys, archive: archive, ends: cache}
}

// Put encrypts the object under the current key, if the repo has a key file.
func (r *Repo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	if !r.keys.config.IsEncrypted() {
		return r.store.Put(ctx, id, src)
	}
	key, err := r.keys.Current(ctx)
	if err != nil {
		return nil, repo.Report{}, err
	}
	plain := &countingReader{Reader: src}
	encrypted, err := age.EncryptReader(plain, label{r.archive, id, key.ID}, key.Recipient())
	if err != nil {
		return nil, repo.Report{}, fmt.Errorf("encrypt object %s: %w", id, err)
	}
	stored := &countingReader{Reader: encrypted}
	at, report, err := r.store.Put(ctx, id, stored)
	if err != nil {
		return nil, report, err
	}
	// Readers compute where each chunk is, so another release of the library must not move them unnoticed.
	if want := layout(plain.count).storedSize(); stored.count != want {
		return nil, report, fmt.Errorf("encrypt object %s: it took %d bytes, and its format has %d", id, stored.count, want)
	}
	return format.Encryption{Key: key.ID, Size: uint64(plain.count)}.Placement(at), report, nil
}

type countingReader struct {
	io.Reader
	count int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.count += int64(n)
	return n, err
}

// Probe also requires the object's key. The id of a key is a hash of it, so the key that is in the
// file now is the one with which the object was once read back, and no byte need be read to know that.
func (r *Repo) Probe(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	e, stored := format.SplitPlacement(at)
	if e != (format.Encryption{}) {
		if _, err := r.keys.find(ctx, e.Key); err != nil {
			return r.asLoss(id, repo.Report{}, err)
		}
	}
	return r.store.Probe(ctx, id, stored)
}

// Read fetches the chunks of the range, and unless it has lately, the object's header and its last chunk.
func (r *Repo) Read(ctx context.Context, id repo.ID, at repo.Placement, offset, length int64, dst io.Writer) (repo.Report, error) {
	o, encrypted := r.locate(id, at)
	if !encrypted {
		return r.store.Read(ctx, id, at, offset, length, dst)
	}
	end, err := repo.CheckRange(id, int64(o.layout), offset, length)
	if err != nil || offset == end {
		return repo.Report{}, repo.Wrap(r.keys.config.Name, err)
	}
	err = o.read(ctx, offset, end, dst)
	return r.asLoss(id, o.report, err)
}

// Verify checks the pieces even without the key. If they can be read, it then returns their Report with a KeyError.
func (r *Repo) Verify(ctx context.Context, id repo.ID, at repo.Placement, dst io.Writer) (repo.Report, error) {
	o, encrypted := r.locate(id, at)
	if !encrypted {
		return r.store.Verify(ctx, id, at, dst)
	}
	d, unopened := o.open(ctx, 0, int64(o.layout), dst)
	if unopened != nil {
		report, err := r.store.Verify(ctx, id, o.stored, io.Discard)
		if err != nil {
			return report, err
		}
		if lost, ok := errors.AsType[*repo.LostError](unopened); ok {
			lost.Final = false // all has just been read
		}
		return r.asLoss(id, report, unopened)
	}
	d.drain = true
	report, err := r.store.Verify(ctx, id, o.stored, d)
	if err == nil {
		err = d.finish()
	}
	return r.asLoss(id, report, err)
}

// Repair needs no key.
func (r *Repo) Repair(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	return r.store.Repair(ctx, id, StoredAt(at))
}

// Delete needs no key.
func (r *Repo) Delete(ctx context.Context, id repo.ID, at repo.Placement) error {
	return r.store.Delete(ctx, id, StoredAt(at))
}

// List reads no object, so it gives each as it is stored. Identify turns that into what Put returned.
func (r *Repo) List(ctx context.Context) iter.Seq2[repo.Entry, error] { return r.store.List(ctx) }

// Health is that of the components. Keys.Status has that of the keys.
func (r *Repo) Health(ctx context.Context) (repo.Health, error) {
	h, err := r.store.Health(ctx)
	if marginOf := h.MarginOf; marginOf != nil {
		h.MarginOf = func(at repo.Placement, bad []uint8) int { return marginOf(StoredAt(at), bad) }
	}
	if canRepair := h.CanRepair; canRepair != nil {
		h.CanRepair = func(at repo.Placement, bad []uint8) bool { return canRepair(StoredAt(at), bad) }
	}
	return h, err
}

// StoredAt returns the driver's own part of a placement.
func StoredAt(at repo.Placement) repo.Placement {
	_, stored := format.SplitPlacement(at)
	return stored
}
