package object

import "encoding/binary"

// A decoder reads varints and bytes. After a failure it returns zeros and keeps bad
// set, so that its user checks once, at the end.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) upTo(limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 || v > limit {
		d.bad, d.rest = true, nil
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) take(n uint64) (p []byte) {
	if n > uint64(len(d.rest)) {
		d.bad, d.rest = true, nil
		return nil
	}
	p, d.rest = d.rest[:n], d.rest[n:]
	return p
}
