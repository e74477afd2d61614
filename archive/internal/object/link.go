package object

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A Link ends an object of a stored namespace. Beside the object's place in its
// chain, it says which objects the volume knew. A file that is only in the others
// was never in its sight, and so has not been deleted.
type Link struct {
	format.ChainLink
	// Repos is those in the volume's configuration.
	Repos []string
	// Doubt is that of format.Owner.
	Doubt time.Time
}

func (l *Link) encode() []byte {
	row, doubt := l.Encode(), uint64(0)
	if !l.Doubt.IsZero() {
		doubt = uint64(l.Doubt.UnixMilli())
	}
	p := append(binary.AppendUvarint(nil, uint64(len(row))), row...)
	p = binary.AppendUvarint(binary.AppendUvarint(p, doubt), uint64(len(l.Repos)))
	for _, name := range l.Repos {
		p = append(binary.AppendUvarint(p, uint64(len(name))), name...)
	}
	return p
}

func parseLink(p []byte) (*Link, error) {
	d := decoder{rest: p}
	chain, err := format.ParseChainLink(d.take(d.upTo(MaxTable)))
	l := &Link{ChainLink: chain}
	if doubt := d.upTo(math.MaxInt64); doubt != 0 {
		l.Doubt = time.UnixMilli(int64(doubt))
	}
	for count := d.upTo(math.MaxUint16); count > 0 && !d.bad; count-- {
		l.Repos = append(l.Repos, string(d.take(d.upTo(MaxTable))))
	}
	if err != nil || d.bad {
		return nil, ErrMalformed
	}
	return l, nil
}
