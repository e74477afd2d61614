package encryption

import (
	"cmp"
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Catalog keeps the volume's record of each repo's keys. An *objects.Table is one.
type Catalog interface {
	RepoKeys(ctx context.Context, repo string) (format.RepoKeys, error)
	EditRepoKeys(ctx context.Context, repo string, change func(*format.RepoKeys)) error
}

// Keys joins a repo's key file on this host to the volume's record of the keys
// that the repo needs. It is safe for concurrent use.
type Keys struct {
	config  config.Repo
	catalog Catalog
	file    *keyfile.Reader
}

// NewKeys returns the keys of a repo, which may have no key file.
func NewKeys(cfg config.Repo, c Catalog) *Keys {
	return &Keys{config: cfg, catalog: c, file: keyfile.NewReader(cfg.KeyFile)}
}

// A reading is what the key file held at one moment.
type reading struct {
	keyfile.Ring
	config *config.Repo
	// failure is why it gave no keys.
	failure error
}

// read fails only if ctx has ended.
func (k *Keys) read(ctx context.Context) (reading, error) {
	r := reading{config: &k.config}
	if k.config.IsEncrypted() {
		r.Ring, r.failure = k.file.Ring(ctx)
	}
	return r, ctx.Err()
}

// isLost reports whether a person has given up a key, and it is indeed absent.
func (r reading) isLost(id format.KeyID) bool {
	return !r.Has(id) && slices.Contains(r.config.LostKeys, id.String())
}

// lacks reports whether a key is absent, and may come back. The zero id is no key.
func (r reading) lacks(id format.KeyID) bool {
	return id != format.KeyID{} && !r.Has(id) && !r.isLost(id)
}

// errorFor explains why the reading does not have a key.
func (r reading) errorFor(id format.KeyID) error {
	cause := "it holds only " + r.String()
	if r.failure != nil {
		cause = r.failure.Error()
	}
	return &KeyError{Repo: r.config.Name, File: r.config.KeyFile, Wanted: id, Cause: cause}
}

// checkWriting refuses a file that lacks the current key. Without that rule, two agents with
// different files would each fill the repo with objects that the other cannot read.
func (r reading) checkWriting(record *format.RepoKeys) error {
	switch {
	case r.lacks(record.Current):
		return r.errorFor(record.Current)
	case r.failure != nil:
		return r.errorFor(format.KeyID{})
	}
	return nil
}

// checkReading refuses a file that lacks a key under which the repo has objects.
func (r reading) checkReading(record *format.RepoKeys) error {
	for _, use := range record.Keys {
		if use.Objects > 0 && r.lacks(use.ID) {
			return r.errorFor(use.ID)
		}
	}
	return nil
}

// bringsNewKey reports whether the file's newest key is to take the place of the current one. A key
// that the record has is not new, so files with the same keys in another order do not take turns.
func (r reading) bringsNewKey(record *format.RepoKeys) bool {
	return r.checkWriting(record) == nil && (!r.Has(record.Current) || !record.Has(r.Newest().ID))
}

// readWithRecord reads the record first. In the other order, a key that was added and
// used in between would seem to be missing from the file.
func (k *Keys) readWithRecord(ctx context.Context) (reading, format.RepoKeys, error) {
	record, err := k.catalog.RepoKeys(ctx, k.config.Name)
	if err != nil {
		return reading{}, record, err
	}
	r, err := k.read(ctx)
	return r, record, err
}

// find returns the key with an id.
func (k *Keys) find(ctx context.Context, id format.KeyID) (keyfile.Key, error) {
	r, err := k.read(ctx)
	key, found := r.Find(id)
	switch {
	case err != nil || found:
		return key, err
	case r.isLost(id):
		return key, &contentsError{"their key " + id.String() + " is in lost_keys"}
	}
	return key, r.errorFor(id)
}

// Current returns the key for a new object, or the zero Key if the repo has no key
// file. A key that has been added to the file becomes the current one here.
func (k *Keys) Current(ctx context.Context) (keyfile.Key, error) {
	if !k.config.IsEncrypted() {
		return keyfile.Key{}, nil
	}
	r, record, err := k.readWithRecord(ctx)
	if err == nil && r.bringsNewKey(&record) {
		err = k.catalog.EditRepoKeys(ctx, k.config.Name, func(stored *format.RepoKeys) {
			// Another agent may have brought a key meanwhile, which this file must then have.
			if r.bringsNewKey(stored) {
				stored.SetCurrent(r.Newest().ID)
			}
			record = *stored
		})
	}
	if err != nil {
		return keyfile.Key{}, err
	}
	key, _ := r.Find(record.Current)
	return key, r.checkWriting(&record)
}

// Check returns a KeyError unless the file has every key that the repo needs, to read and to write.
func (k *Keys) Check(ctx context.Context) error {
	s, err := k.Status(ctx)
	return cmp.Or(err, s.Problem)
}

// LacksAll reports whether the repo is known to hold only encrypted file data, and the file has none of its keys.
func (k *Keys) LacksAll(ctx context.Context) bool {
	s, err := k.Status(ctx)
	return err == nil && s.OnlyEncrypted && len(s.Missing) == len(s.Keys)
}

// A Status is the volume's record of a repo's keys, beside the key file.
type Status struct {
	format.RepoKeys
	// Missing has the keys of the record that the file lacks, and Lost those of them that have been given up.
	Missing, Lost []format.KeyID
	// Problem is a KeyError if a key that is needed is missing. Writable is set if that does not stop new objects.
	Problem  error
	Writable bool
}

// Status changes nothing, and reads no object.
func (k *Keys) Status(ctx context.Context) (Status, error) {
	if !k.config.IsEncrypted() {
		return Status{Writable: true}, nil
	}
	r, record, err := k.readWithRecord(ctx)
	if err != nil {
		return Status{}, err
	}
	refusal := r.checkWriting(&record)
	s := Status{RepoKeys: record, Problem: cmp.Or(refusal, r.checkReading(&record)), Writable: refusal == nil}
	for _, use := range record.Keys {
		if !r.Has(use.ID) {
			s.Missing = append(s.Missing, use.ID)
		}
		if r.isLost(use.ID) {
			s.Lost = append(s.Lost, use.ID)
		}
	}
	return s, nil
}
