package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/volume/format"
)

// verifyTries allows for a chain that is found broken, and for one that is replaced while it is read.
const verifyTries = 3

var errBrokenChain = errors.New("an object of its chain is lost")

// A Verified is a metadata backup that has just been read from end to end. The zero value is none.
type Verified struct {
	// First is the first object of its chain, and Horizon is the time up to which it has all changes.
	First   format.ObjectID
	Horizon format.Seq
}

// StoreAndVerify is Store for a caller that will delete what older backups need. It reads
// the chain as a recovery would, and replaces one that has a gap. If storing fails, it
// returns that error with the older backup, provided that this can be read.
func (w Writer) StoreAndVerify(ctx context.Context, name string) (Verified, error) {
	for tries := 1; ; tries++ {
		horizon, storeErr := w.Store(ctx, name)
		if horizon == 0 {
			return Verified{}, storeErr
		}
		// The chain that is current by now reaches that horizon at least.
		first, err := w.verifyCurrent(ctx, name)
		if err == nil {
			return Verified{First: first, Horizon: horizon}, storeErr
		}
		if !errors.Is(err, errBrokenChain) || tries == verifyTries {
			return Verified{}, fmt.Errorf("verify the namespace in repo %s: %w", name, err)
		}
	}
}

// verifyCurrent reads a repo's chain, and returns its first object. After errBrokenChain, the next Store makes a new image.
func (w Writer) verifyCurrent(ctx context.Context, name string) (first format.ObjectID, err error) {
	backups, _, err := w.catalog.Objects.MetadataBackups(ctx)
	if err != nil {
		return first, err
	}
	chain := backups[name].Current
	if chain.Broken || chain.Last == (format.ObjectID{}) {
		return first, errBrokenChain
	}
	for id := chain.Last; id != (format.ObjectID{}) && err == nil; {
		id, err = w.verifyObject(ctx, id)
	}
	if err != nil && w.needsNewImage(ctx, name, err) {
		// This does nothing if the chain has only been replaced.
		return first, cmp.Or(w.catalog.Objects.MarkBackupBroken(ctx, name, chain.First), fmt.Errorf("%w: %w", errBrokenChain, err))
	}
	return chain.First, err
}

// needsNewImage tells a chain that cannot go on from one that could not be read just now.
func (w Writer) needsNewImage(ctx context.Context, name string, cause error) bool {
	if repo.IsFinal(cause) || errors.Is(cause, objects.ErrNoObject) || errors.Is(cause, object.ErrMalformed) || errors.Is(cause, repo.ErrPlacement) {
		return true
	}
	if encryption.IsKeyError(cause) {
		return false
	}
	// One pod may be away for good. An image in the others harms nothing, since the old chain stays until that has been read.
	r, err := w.policy.Open(name)
	if err != nil {
		return false
	}
	h, err := r.Health(ctx)
	return err == nil && h.Writable && h.Margin < 0
}

func (w Writer) verifyObject(ctx context.Context, id format.ObjectID) (previous format.ObjectID, err error) {
	var obj objectio.Object
	obj.Object, err = w.catalog.Objects.Get(ctx, id)
	if err != nil {
		return previous, err
	}
	obj.Store, err = w.policy.Open(obj.Repo)
	if err != nil {
		return previous, err
	}
	// A recovery has no record of the object, and so needs its trailers as well as its cells.
	if _, err := obj.Store.Probe(ctx, repo.ID(id), obj.Placement); err != nil {
		return previous, err
	}
	if _, err := obj.Store.Verify(ctx, repo.ID(id), obj.Placement, io.Discard); err != nil {
		return previous, err
	}
	tail, err := obj.Tail(ctx)
	if err != nil || tail.Link == nil {
		return previous, cmp.Or(err, object.ErrMalformed)
	}
	return tail.Link.Previous, nil
}
