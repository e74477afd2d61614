// Package keyfile makes and reads the files that hold the keys of encrypted repos.
//
// A key file is an identity file of the age program: one X25519 key on a line, oldest
// first, with comments after #. The public half of a key is as secret as the rest, since
// with it anyone could write an object that passes for Scout's. So a key is known
// outside this package only by its id, which is a hash.
//
// Whoever sets the configuration can name any file as a key file, so no error says
// anything of a file's contents but the number of a line.
package keyfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"filippo.io/age"
	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/internal/volume/format"
)

// maxSize has room for some hundreds of keys, with their comments.
const maxSize = 64 << 10

// A Key encrypts and decrypts objects.
type Key struct {
	ID       format.KeyID
	identity *age.X25519Identity
}

func newKey(identity *age.X25519Identity) Key {
	sum := blake3.Sum256([]byte(identity.String()))
	return Key{ID: format.KeyID(sum[:]), identity: identity}
}

// String returns the id, so that no message can show the key.
func (k Key) String() string { return k.ID.String() }

// Identity returns the half that decrypts.
func (k Key) Identity() age.Identity { return k.identity }

// Recipient returns the half that encrypts.
func (k Key) Recipient() age.Recipient { return k.identity.Recipient() }

// A Ring is the keys of a file, oldest first. One that was read without an error has a key at least.
type Ring []Key

// Find returns the key with an id, and reports whether the ring has it.
func (r Ring) Find(id format.KeyID) (Key, bool) {
	i := slices.IndexFunc(r, func(k Key) bool { return k.ID == id })
	if i < 0 {
		return Key{}, false
	}
	return r[i], true
}

// Has reports whether the ring has the key with an id.
func (r Ring) Has(id format.KeyID) bool {
	_, found := r.Find(id)
	return found
}

// Newest returns the last key.
func (r Ring) Newest() Key { return r[len(r)-1] }

// String lists the ids.
func (r Ring) String() string {
	ids := make([]string, len(r))
	for i, k := range r {
		ids[i] = k.String()
	}
	return strings.Join(ids, ", ")
}

// parse allows for what a copy through an editor or a mail adds. It refuses the whole file for one bad
// line, which may be the newest key: to go on would be to encrypt with a key that was being replaced.
func parse(raw []byte) (ring Ring, err error) {
	if len(raw) > maxSize {
		return nil, errors.New("it is too long to be a key file")
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(string(raw), "\ufeff"))
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		identity, err := age.ParseX25519Identity(line)
		if err != nil {
			// The library's error may quote the line.
			return nil, fmt.Errorf("line %d is not a key from scoutctl repo keygen, or is damaged", i+1)
		}
		if key := newKey(identity); !ring.Has(key.ID) {
			ring = append(ring, key)
		}
	}
	if len(ring) == 0 {
		return nil, errors.New("it holds no key")
	}
	return ring, nil
}
