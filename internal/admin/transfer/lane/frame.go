package lane

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

const (
	// lengthsSize is the start of a frame: the lengths of its header and of its data.
	lengthsSize = 8
	// maxHeader limits the message in a frame.
	maxHeader = 8 << 20
)

var errMessage = errors.New("a message makes no sense; run the same version of scoutctl and scoutd")

// A lane is one end of a connection. Its buffers hold headers, and never file data.
type lane struct {
	conn io.ReadWriter
	in   bytes.Buffer
	out  []byte
}

// send writes a frame. On a socket that is one writev, which takes the data from where it lies.
func (l *lane) send(header proto.Message, data []byte) (err error) {
	l.out = append(l.out[:0], make([]byte, lengthsSize)...)
	l.out, err = proto.MarshalOptions{}.MarshalAppend(l.out, header)
	if err != nil {
		return err
	}
	binary.BigEndian.PutUint32(l.out, uint32(len(l.out)-lengthsSize))
	binary.BigEndian.PutUint32(l.out[4:], uint32(len(data)))
	parts := net.Buffers{l.out}
	if len(data) > 0 {
		parts = append(parts, data)
	}
	_, err = parts.WriteTo(l.conn)
	return err
}

// receive reads a frame up to its data, which the caller must then read from conn
// into a buffer of its own. The header is valid until the next call.
func (l *lane) receive() (header []byte, dataSize uint64, err error) {
	var lengths [lengthsSize]byte
	if _, err := io.ReadFull(l.conn, lengths[:]); err != nil {
		return nil, 0, err
	}
	headerSize := binary.BigEndian.Uint32(lengths[:])
	dataSize = uint64(binary.BigEndian.Uint32(lengths[4:]))
	if headerSize > maxHeader || dataSize > tree.MaxBuffer {
		return nil, 0, errMessage
	}
	l.in.Reset()
	if _, err := io.CopyN(&l.in, l.conn, int64(headerSize)); err != nil {
		return nil, 0, err
	}
	return l.in.Bytes(), dataSize, nil
}
