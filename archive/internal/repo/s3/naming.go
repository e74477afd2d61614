package s3

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"path"
	"strings"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// A naming says which keys a repo uses in its bucket, and turns placements, keys
// and trailers into objects of its archive.
type naming struct {
	prefix  string
	archive [16]byte
}

func (n naming) markKey() string { return path.Join(n.prefix, repo.MarkName) }

func (n naming) intentPrefix() string { return path.Join(n.prefix, "scout-claims") + "/" }

func (n naming) intentKey(by repo.Identity) string {
	return fmt.Sprintf("%s%d.%x", n.intentPrefix(), by.Epoch, by.Volume)
}

func (n naming) objectPrefix() string { return path.Join(n.prefix, "objects") + "/" }

func (n naming) key(o object) string {
	return fmt.Sprintf("%s%s.%016x", n.objectPrefix(), o.id, o.attempt)
}

// parseKey accepts only what key makes.
func (n naming) parseKey(key string, tag byte) (o object, ok bool) {
	o = object{archive: n.archive, tag: tag}
	id, attempt, _ := strings.Cut(strings.TrimPrefix(key, n.objectPrefix()), ".")
	_, err := fmt.Sscanf(attempt, "%x", &o.attempt)
	return o, err == nil && o.id.UnmarshalText([]byte(id)) == nil && n.key(o) == key
}

func (n naming) decode(id repo.ID, at []byte) (object, error) {
	if len(at) == placementSize {
		o := object{archive: n.archive, id: id, tag: at[0], attempt: binary.BigEndian.Uint64(at[1:]), size: int64(binary.BigEndian.Uint64(at[9:]))}
		if (o.tag == tagObject || o.tag == tagUpload || o.tag == tagUnidentified) && o.size >= 0 && o.size <= maxParts*partSize {
			return o, nil
		}
	}
	return object{}, fmt.Errorf("object %s: %w", id, repo.ErrPlacement)
}

// identify reads the trailer of the object whose key gave named.
func (n naming) identify(named object, trailer []byte) (object, bool) {
	o, err := n.decode(named.id, trailer[:min(len(trailer), placementSize)])
	return o, err == nil && o.tag == tagObject && o.attempt == named.attempt && bytes.Equal(trailer, o.trailer())
}
