package encryption

import (
	"bytes"
	"fmt"

	"filippo.io/age"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These say where the age format puts things, so that a range can be fetched in one request.
const (
	ageVersion = "age-encryption.org/v1\n"
	// labelType names the stanza that binds a file to an object. Its digit is the version of this layout.
	labelType = "scout-1"

	// headerSize is that of the version, the label, one X25519 stanza and the MAC. A nonce follows.
	headerSize = 22 + 95 + 98 + 48
	payloadAt  = headerSize + 16

	chunkSize       = 64 << 10
	tagSize         = 16
	storedChunkSize = chunkSize + tagSize

	// maxSize keeps the offsets of any placement from overflowing.
	maxSize = 1 << 60
)

// Format describes an encrypted object.
func Format() repo.Format { return repo.FormatOfMagic("encrypted object", labelType) }

// A label is the first stanza of an object's header. It wraps no key, and the age program passes
// over it. It is there for the header's MAC, which only the holder of the object's key can make.
type label struct {
	archive [16]byte
	id      repo.ID
	key     format.KeyID
}

// Wrap implements age.Recipient.
func (l label) Wrap([]byte) ([]*age.Stanza, error) {
	return []*age.Stanza{{Type: labelType, Args: []string{repo.ID(l.archive).String(), l.id.String(), l.key.String()}}}, nil
}

// keyIn returns the key that the start of an object names, if that is labelled with this archive and id.
func (l label) keyIn(head []byte) (key format.KeyID, labelled bool) {
	rest, found := bytes.CutPrefix(head, fmt.Appendf(nil, "%s-> %s %x %s ", ageVersion, labelType, l.archive, l.id))
	text, _, _ := bytes.Cut(rest, []byte("\n"))
	key, valid := format.ParseKeyID(string(text))
	return key, found && valid
}

// A layout is that of an object with so many plain bytes.
type layout int64

// layoutOfStored is the inverse of storedSize. It reports whether any object has that size when stored.
func layoutOfStored(stored int64) (layout, bool) {
	chunks := (stored - payloadAt + storedChunkSize - 1) / storedChunkSize
	l := layout(stored - payloadAt - chunks*tagSize)
	return l, l >= 0 && l <= maxSize && l.storedSize() == stored
}

// lastChunk returns the number of the last chunk. An empty object has one too.
func (l layout) lastChunk() int64 { return max(int64(l)-1, 0) / chunkSize }

func (l layout) storedSize() int64 { return payloadAt + int64(l) + (l.lastChunk()+1)*tagSize }

// chunkAt returns where a chunk begins in the stored object.
func chunkAt(chunk int64) int64 { return payloadAt + chunk*storedChunkSize }
