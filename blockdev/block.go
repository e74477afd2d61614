package blockdev

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"syscall"

	"github.com/zeebo/blake3"
)

// The layout of a sealed block. Integers are little-endian.
const (
	magic         = "SCOUTB\x00"
	kindOffset    = 7
	volumeOffset  = 8
	atOffset      = 24
	versionOffset = 32
	payloadOffset = 40
	sumOffset     = BlockSize - 32
)

// PayloadSize is how many bytes of a sealed block belong to its user.
const PayloadSize = sumOffset - payloadOffset

// ErrMismatch means that a block is not the one that the reader wanted: it is
// damaged, was never written, or has been reused.
var ErrMismatch = errors.New("block mismatch")

// VolumeID tells one volume's blocks from another's, including those that an earlier
// volume left on the same device. Choose it at random.
type VolumeID [16]byte

// String returns the id in hexadecimal.
func (v VolumeID) String() string { return hex.EncodeToString(v[:]) }

// Sum is the BLAKE3 checksum of a block.
type Sum [32]byte

// Kind says what a block holds. Kinds 1 to 4 and 7 are reserved for the header and the log of a
// Scout volume.
type Kind uint8

// The kinds of block that packages btree and lsm write. The numbers are part of the
// disk format.
const (
	KindTree    Kind = 5
	KindSegment Kind = 6
)

// kindNames also names the kinds of a volume's header and log, because a reader that
// finds the wrong block reports what it found.
var kindNames = [...]string{"", "super", "claim", "heartbeat", "commit", "tree", "segment", "log"}

// String returns the name that messages use for the kind.
func (k Kind) String() string {
	if k == 0 || int(k) >= len(kindNames) {
		return fmt.Sprintf("kind %d", uint8(k))
	}
	return kindNames[k]
}

// Header is the identity of a block.
type Header struct {
	// Volume is the volume that the block belongs to.
	Volume VolumeID
	// Kind says what the payload holds.
	Kind Kind
	// At is the location that the block was written for.
	At BlockNo
	// Version tells the block from earlier ones at the same location. Its meaning is
	// up to the writer.
	Version uint64
}

// Payload returns the part of a block that belongs to its user.
func Payload(block []byte) []byte { return block[payloadOffset:sumOffset:sumOffset] }

// Seal stamps a block, whose payload is complete, with h and a checksum, and returns
// the checksum.
func Seal(block []byte, h Header) Sum {
	copy(block, magic)
	block[kindOffset] = byte(h.Kind)
	copy(block[volumeOffset:], h.Volume[:])
	binary.LittleEndian.PutUint64(block[atOffset:], uint64(h.At))
	binary.LittleEndian.PutUint64(block[versionOffset:], h.Version)
	sum := blake3.Sum256(block[:sumOffset])
	copy(block[sumOffset:BlockSize], sum[:])
	return sum
}

// Inspect returns the header and the checksum of a block, for a reader that does not
// know in advance what to expect. It checks only the magic number and the checksum,
// and its error wraps ErrMismatch.
func Inspect(block []byte) (Header, Sum, error) {
	switch {
	case len(block) < BlockSize:
		return Header{}, Sum{}, fmt.Errorf("%w: only %d bytes", ErrMismatch, len(block))
	case string(block[:kindOffset]) != magic:
		return Header{}, Sum{}, fmt.Errorf("%w: not a Scout block", ErrMismatch)
	}
	sum := Sum(block[sumOffset:])
	if sum != blake3.Sum256(block[:sumOffset]) {
		return Header{}, Sum{}, fmt.Errorf("%w: bad checksum", ErrMismatch)
	}
	return Header{
		Volume:  VolumeID(block[volumeOffset:]),
		Kind:    Kind(block[kindOffset]),
		At:      BlockNo(binary.LittleEndian.Uint64(block[atOffset:])),
		Version: binary.LittleEndian.Uint64(block[versionOffset:]),
	}, sum, nil
}

// Verify checks that a block is intact and has exactly the header want, and returns
// its checksum. Its error wraps ErrMismatch, and says what differs.
func Verify(block []byte, want Header) (Sum, error) {
	got, sum, err := Inspect(block)
	if err == nil && got != want {
		err = fmt.Errorf("%w: %s", ErrMismatch, difference(got, want))
	}
	if err != nil {
		return Sum{}, fmt.Errorf("%s block %d: %w", want.Kind, want.At, err)
	}
	return sum, nil
}

func difference(got, want Header) string {
	switch {
	case got.Volume != want.Volume:
		return fmt.Sprintf("belongs to volume %s, not %s", got.Volume, want.Volume)
	case got.Kind != want.Kind:
		return fmt.Sprintf("holds a %s block", got.Kind)
	case got.At != want.At:
		return fmt.Sprintf("was written for location %d", got.At)
	default:
		return fmt.Sprintf("has version %d, not %d", got.Version, want.Version)
	}
}

// IsBadBlock reports whether err shows that the block itself is bad. Any other error
// may come from a device that will answer again later, and says nothing about the
// block. Linux reports an unreadable sector as ENODATA and a failed integrity check as
// EILSEQ, whereas EIO may mean no more than a lost path.
func IsBadBlock(err error) bool {
	return errors.Is(err, ErrMismatch) || errors.Is(err, syscall.ENODATA) || errors.Is(err, syscall.EILSEQ)
}
