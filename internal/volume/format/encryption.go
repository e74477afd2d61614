package format

import (
	"encoding/binary"
	"encoding/hex"
	"slices"
)

// A KeyID names a key of an encrypted repo, and gives away nothing of it. The zero KeyID is no key.
type KeyID [8]byte

func (id KeyID) String() string { return hex.EncodeToString(id[:]) }

// ParseKeyID is the inverse of String. It reports whether text is the id of a key.
func ParseKeyID(text string) (KeyID, bool) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != len(KeyID{}) {
		return KeyID{}, false
	}
	return KeyID(raw), KeyID(raw) != KeyID{}
}

// encryptedTag begins the placement of an encrypted object. No repo's own placements begin with it.
const encryptedTag = 'K'

// An Encryption is what the placement of an encrypted object has in front of its repo's own.
type Encryption struct {
	Key KeyID
	// Size is that of the object before it was encrypted.
	Size uint64
}

// Placement returns the placement to record for an encrypted object that its repo has stored at stored.
func (e Encryption) Placement(stored []byte) []byte {
	return slices.Concat([]byte{encryptedTag}, e.Key[:], binary.BigEndian.AppendUint64(nil, e.Size), stored)
}

// SplitPlacement is the inverse of Encryption.Placement. For a plain object it returns the zero Encryption and p.
func SplitPlacement(p []byte) (e Encryption, stored []byte) {
	const sizeAt, storedAt = 1 + len(KeyID{}), 1 + len(KeyID{}) + 8
	if len(p) <= storedAt || p[0] != encryptedTag || KeyID(p[1:]) == (KeyID{}) {
		return Encryption{}, p
	}
	return Encryption{Key: KeyID(p[1:]), Size: binary.BigEndian.Uint64(p[sizeAt:])}, p[storedAt:]
}

// EncryptionKey returns the key that the object needs. It is zero if the object is plain, or has no placement.
func (o *Object) EncryptionKey() KeyID {
	e, _ := SplitPlacement(o.Placement)
	return e.Key
}

// IsEncrypted reports whether the object needs a key.
func (o *Object) IsEncrypted() bool { return o.EncryptionKey() != KeyID{} }

// A KeyUse counts the objects of a repo that are under one key.
type KeyUse struct {
	ID KeyID
	// Objects and Bytes include those of metadata backups, and Backups counts those alone.
	Objects, Bytes, Backups int64
}

// RepoKeys is the value of an item under ItemRepoKeys: what the volume knows of the keys of an encrypted repo.
type RepoKeys struct {
	Repo string
	// Current encrypts new objects. A writer that lacks it must not write.
	Current KeyID
	// OnlyEncrypted is set once the repo is known to hold no plain file data, recorded or not.
	OnlyEncrypted bool
	// Keys has those that have been Current or have had objects, in the order in which they came.
	Keys []KeyUse
}

// Has reports whether a key is listed.
func (r *RepoKeys) Has(id KeyID) bool { return r.index(id) >= 0 }

func (r *RepoKeys) index(id KeyID) int {
	return slices.IndexFunc(r.Keys, func(u KeyUse) bool { return u.ID == id })
}

// use returns a key's entry, and adds it if there is none.
func (r *RepoKeys) use(id KeyID) *KeyUse {
	if !r.Has(id) {
		r.Keys = append(r.Keys, KeyUse{ID: id})
	}
	return &r.Keys[r.index(id)]
}

// SetCurrent makes a key the one that encrypts.
func (r *RepoKeys) SetCurrent(id KeyID) { r.Current = r.use(id).ID }

// Count adds an object to the counts of its key, or with a sign of -1 takes it away. A plain object has none.
func (r *RepoKeys) Count(o *Object, sign int64) {
	if !o.IsEncrypted() {
		return
	}
	u := r.use(o.EncryptionKey())
	u.Objects += sign
	u.Bytes += sign * int64(o.Size)
	if !o.Counted() {
		u.Backups += sign
	}
}

// Total returns the sum of the counts of all keys.
func (r *RepoKeys) Total() (sum KeyUse) {
	for _, u := range r.Keys {
		sum.Objects += u.Objects
		sum.Bytes += u.Bytes
		sum.Backups += u.Backups
	}
	return sum
}

// Key returns the item's key.
func (r *RepoKeys) Key() Key { return ItemRepoKeys.RepoKey(r.Repo) }

// Encode returns the item's value.
func (r *RepoKeys) Encode() []byte {
	e := encoder(nil).string(r.Repo).keyID(r.Current).bool(r.OnlyEncrypted).uint(uint64(len(r.Keys)))
	for _, u := range r.Keys {
		e = e.keyID(u.ID).int(u.Objects).int(u.Bytes).int(u.Backups)
	}
	return e
}

// ParseRepoKeys is the inverse of Key and Encode.
func ParseRepoKeys(k Key, p []byte) (RepoKeys, error) {
	d := decoder{rest: p}
	r := RepoKeys{Repo: d.string(), Current: d.keyID(), OnlyEncrypted: d.bool()}
	for range d.count() {
		u := KeyUse{ID: d.keyID(), Objects: d.int(), Bytes: d.int(), Backups: d.int()}
		d.require(u.ID != KeyID{} && !r.Has(u.ID))
		r.Keys = append(r.Keys, u)
	}
	d.require(r.Key() == k)
	return r, d.done("keys of a repo")
}

// keyID stores an id as a number, so that no key is 0.
func (e encoder) keyID(id KeyID) encoder { return e.uint(binary.BigEndian.Uint64(id[:])) }

func (d *decoder) keyID() (id KeyID) {
	binary.BigEndian.PutUint64(id[:], d.uint())
	return id
}
