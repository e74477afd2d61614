package s3

import (
	"encoding/binary"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/archive/internal/repo"
)

const (
	sumSize  = 32
	slotSize = 512 << 10 // a cell and its checksum
	cellSize = slotSize - sumSize

	// S3 allows 10,000 parts, so an object can have 78 GiB.
	partSize = 16 * slotSize
	maxParts = 10_000

	placementSize = 1 + 8 + 8
	trailerMagic  = "SCOUTS31"
	trailerSize   = placementSize + 16 + 16 + len(trailerMagic) + sumSize
)

// The first byte of a placement says what it names.
const (
	tagObject       = 'S'
	tagUpload       = 'U'
	tagUnidentified = 'X'
)

// object is a decoded placement, and whose it is.
type object struct {
	archive [16]byte
	id      repo.ID
	tag     byte
	attempt uint64
	size    int64
}

func (o object) placement() repo.Placement {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{o.tag}, o.attempt), uint64(o.size))
}

func (o object) cells() int64 { return (o.size + cellSize - 1) / cellSize }

func (o object) trailerAt() int64 { return o.size + o.cells()*sumSize }

// cellSum binds a cell to its archive, object, attempt and position.
func (o object) cellSum(payload []byte, index int64) []byte {
	bound := append(append(make([]byte, 0, 48), o.archive[:]...), o.id[:]...)
	bound = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(bound, o.attempt), uint64(index))
	h := blake3.New()
	_, _ = h.Write(payload) // a hash cannot fail
	_, _ = h.Write(bound)
	return h.Sum(bound[:0])
}

func (o object) trailer() []byte {
	t := append(append(append(o.placement(), o.archive[:]...), o.id[:]...), trailerMagic...)
	sum := blake3.Sum256(t)
	return append(t, sum[:]...)
}
