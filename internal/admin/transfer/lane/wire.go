package lane

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"io"
	"net"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A lane carries one request at a time, and then its answer. Each is two lengths,
// a value in gob, and file data, which so goes from buffer to socket uncopied.

const (
	// MaxLanes is the most connections of a Remote.
	MaxLanes = 128
	// maxHeader limits the value in a message.
	maxHeader = 8 << 20
)

var errMessage = errors.New("a message makes no sense; run the same version of scoutctl and scoutd")

type method uint8

const (
	methodList method = iota + 1
	methodStat
	methodRead
	methodApply
	methodBegin
	methodWrite
	methodMark
	methodEnd
	methodSync
	methodLimits
	methodClaim
	methodRelease
)

// A request has the arguments of any method.
type request struct {
	Method       method
	Name, Prefix string
	Paths        []string
	Wants        []tree.Want
	Changes      []tree.Change
	Entry        tree.Entry
	Stamp        [tree.SourceHashSize]byte
	Runs         []format.Run
	// ID is a partial file, or a position in a directory. N is a chunk, a count of them, or the size of a buffer.
	ID    uint64
	N     uint32
	Whole bool
}

// An answer has the results of any method.
type answer struct {
	Fault   tree.Fault
	Entries []tree.Entry
	Next    uint64
	Pieces  []tree.Piece
	Faults  []tree.Fault
	Partial tree.Partial
	Limits  tree.Limits
	Claimed bool
}

type lane struct {
	conn    io.ReadWriter
	in, out bytes.Buffer
	encoder *gob.Encoder
	decoder *gob.Decoder
}

func newLane(conn io.ReadWriter) *lane {
	l := &lane{conn: conn}
	l.encoder, l.decoder = gob.NewEncoder(&l.out), gob.NewDecoder(&l.in)
	return l
}

func send[T request | answer](l *lane, value *T, data []byte) error {
	l.out.Reset()
	l.out.Write(make([]byte, 8))
	if err := l.encoder.Encode(value); err != nil {
		return err
	}
	header := l.out.Bytes()
	binary.BigEndian.PutUint32(header, uint32(len(header)-8))
	binary.BigEndian.PutUint32(header[4:], uint32(len(data)))
	parts := net.Buffers{header}
	if len(data) > 0 {
		parts = append(parts, data)
	}
	_, err := parts.WriteTo(l.conn)
	return err
}

// receive reads a value, and returns the length of the data that follows it.
func receive[T request | answer](l *lane, value *T) (data uint64, err error) {
	var lengths [8]byte
	if _, err := io.ReadFull(l.conn, lengths[:]); err != nil {
		return 0, err
	}
	header, data := binary.BigEndian.Uint32(lengths[:]), uint64(binary.BigEndian.Uint32(lengths[4:]))
	if header > maxHeader || data > tree.MaxBuffer {
		return 0, errMessage
	}
	l.in.Reset()
	if _, err := io.CopyN(&l.in, l.conn, int64(header)); err != nil {
		return 0, err
	}
	if l.decoder.Decode(value) != nil {
		return 0, errMessage
	}
	return data, nil
}
