package erasure

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/archive/internal/repo"
)

const (
	sumSize = 32

	// A slot is a cell and its checksum. Full slots are aligned for direct I/O.
	alignment = 4096
	maxSlot   = 512 << 10
	maxStripe = 6 << 20 // all N+E slots

	pieceMagic = "SCOUTEC1"
	footSize   = 16 + 16 + 2 + 2 + len(pieceMagic) + sumSize // the trailer after its placement
)

// cellFor gives the largest cell with which a stripe fits in maxStripe.
func cellFor(pieces int) int {
	return min(maxSlot, maxStripe/pieces/alignment*alignment) - sumSize
}

func (p placement) slot() int { return p.cell + sumSize }

// span is the number of the object's bytes in a full stripe.
func (p placement) span() int64 { return int64(p.data) * int64(p.cell) }

func (p placement) stripes() int64 { return (p.size + p.span() - 1) / p.span() }

// extent is a stripe's place in its object. The last stripe has shorter cells,
// so that a small object is not padded to a full one.
type extent struct {
	index int64
	bytes int // of the object
	cell  int
}

func (p placement) extentOf(index int64, length int) extent {
	return extent{index: index, bytes: length, cell: (length + p.data - 1) / p.data}
}

func (p placement) extent(index int64) extent {
	return p.extentOf(index, int(min(p.span(), p.size-index*p.span())))
}

// trailerAt is the offset of the trailer in every piece.
func (p placement) trailerAt() int64 {
	if p.size == 0 {
		return 0
	}
	last := p.extent(p.stripes() - 1)
	return last.index*int64(p.slot()) + int64(last.cell+sumSize)
}

// cellSum binds a cell to its archive, object, attempt and position. The
// payload comes first because BLAKE3 is fastest on aligned input.
func (o *object) cellSum(payload []byte, piece int, e extent) []byte {
	bound := make([]byte, 0, 64)
	bound = append(append(append(bound, o.archive[:]...), o.id[:]...), o.attempt[:]...)
	bound = binary.BigEndian.AppendUint16(bound, uint16(piece))
	bound = binary.BigEndian.AppendUint64(bound, uint64(e.index))
	bound = binary.BigEndian.AppendUint32(bound, uint32(e.bytes))
	h := blake3.New()
	_, _ = h.Write(payload) // a hash cannot fail
	_, _ = h.Write(bound)
	return h.Sum(bound[:0])
}

func (o *object) trailer(piece int) []byte {
	t := []byte(o.encode())
	length := len(t)
	t = append(append(t, o.archive[:]...), o.id[:]...)
	t = binary.BigEndian.AppendUint16(t, uint16(piece))
	t = binary.BigEndian.AppendUint16(t, uint16(length))
	t = append(t, pieceMagic...)
	sum := blake3.Sum256(t)
	return append(t, sum[:]...)
}

// description is a decoded trailer.
type description struct {
	placement
	archive [16]byte
	id      repo.ID
	piece   int
}

var errTrailer = fmt.Errorf("%w: bad trailer", repo.ErrCorrupt)

// decodeTrailer reads the trailer that tail ends with.
func decodeTrailer(tail []byte) (description, error) {
	if len(tail) < footSize {
		return description{}, errTrailer
	}
	foot := tail[len(tail)-footSize:]
	start := len(tail) - footSize - int(binary.BigEndian.Uint16(foot[34:]))
	if start < 0 || string(foot[36:44]) != pieceMagic {
		return description{}, errTrailer
	}
	sum := blake3.Sum256(tail[start : len(tail)-sumSize])
	p, err := decodePlacement(tail[start : len(tail)-footSize])
	if err != nil || p.codec != codecCauchy || !bytes.Equal(sum[:], foot[44:]) {
		return description{}, errTrailer
	}
	return description{placement: p, archive: [16]byte(foot), id: repo.ID(foot[16:]), piece: int(binary.BigEndian.Uint16(foot[32:]))}, nil
}

// pieceFile is what a piece's file says of itself.
type pieceFile struct {
	info        fs.FileInfo
	description // zero for a temporary file, or one with a bad trailer
}

// readTrailer also checks that the file is as long as its trailer says.
func readTrailer(name string) (pieceFile, error) {
	f, err := os.Open(name)
	if err != nil {
		return pieceFile{}, err
	}
	defer closeQuietly(f)
	info, err := f.Stat()
	if err != nil {
		return pieceFile{}, err
	}
	tail := make([]byte, min(info.Size(), int64(repo.MaxPlacement+footSize)))
	if _, err := f.ReadAt(tail, info.Size()-int64(len(tail))); err != nil {
		return pieceFile{info: info}, err
	}
	d, err := decodeTrailer(tail)
	if err == nil && info.Size() != d.trailerAt()+int64(len(d.encode())+footSize) {
		return pieceFile{info: info}, fmt.Errorf("%w: wrong length", repo.ErrCorrupt)
	}
	return pieceFile{info: info, description: d}, err
}

// pieceName is the name of a piece file, the same in every component.
type pieceName struct {
	id      repo.ID
	attempt token
	temp    token // zero once the piece is published
}

func (n pieceName) String() string {
	if n.temp == (token{}) {
		return n.id.String() + "." + n.attempt.String()
	}
	return n.id.String() + "." + n.attempt.String() + "." + n.temp.String() + ".tmp"
}

func parsePieceName(s string) (n pieceName, ok bool) {
	parts := strings.Split(s, ".")
	ok = len(parts) >= 2 && n.id.UnmarshalText([]byte(parts[0])) == nil && n.attempt.UnmarshalText([]byte(parts[1])) == nil &&
		(len(parts) == 2 || n.temp.UnmarshalText([]byte(parts[2])) == nil)
	return n, ok && n.String() == s
}

// file gives the path of the object's piece within any of its components.
func (o *object) file(temp token) string {
	return path.Join(o.sub, pieceName{id: o.id, attempt: o.attempt, temp: temp}.String())
}

func (o *object) path(piece int) string { return path.Join(o.components[piece].path, o.file(token{})) }
