package encryption

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"filippo.io/age"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Identify takes the placement and size of an object from List, and reads its header. If that is labelled
// as this object's, it returns the placement and size with which to decrypt it. Otherwise the placement is nil.
//
// A plain object may begin with a user's file, and that with such a header. It cannot have the label
// of the object that it will be put in, since the id is drawn after the file was written.
func (r *Repo) Identify(ctx context.Context, id repo.ID, at repo.Placement, size int64) (repo.Placement, int64, error) {
	plain, possible := layoutOfStored(size)
	if !possible {
		return nil, 0, nil
	}
	var header bytes.Buffer
	if _, err := r.store.Read(ctx, id, at, 0, headerSize, &header); err != nil {
		return nil, 0, err
	}
	key, labelled := label{archive: r.archive, id: id}.keyIn(header.Bytes())
	if !labelled {
		return nil, 0, nil
	}
	held, err := r.keys.read(ctx)
	if err != nil {
		return nil, 0, err
	}
	// If the id in the label is damaged, no one has such a key, and to ask for it would hide the damage.
	if !held.Has(key) && slices.ContainsFunc(held.Ring, func(k keyfile.Key) bool { return !isForOtherKey(header.Bytes(), k) }) {
		return nil, 0, nil
	}
	return format.Encryption{Key: key, Size: uint64(plain)}.Placement(at), int64(plain), nil
}

// isForOtherKey reports whether a header is well formed, and was not made for k.
func isForOtherKey(header []byte, k keyfile.Key) bool {
	_, err := age.DecryptHeader(header, k.Identity())
	_, other := errors.AsType[*age.NoIdentityMatchError](err)
	return other
}
