package lsm

import (
	"bytes"
	"encoding/binary"
)

func appendUint64s(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.LittleEndian.AppendUint64(b, v)
	}
	return b
}

func boolByte(v bool) byte {
	if v {
		return 1
	}
	return 0
}

func appendKey(b, key []byte) []byte { return append(append(b, byte(len(key))), key...) }

// decoder consumes a record. Once bad, it returns zeros.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) take(n int) []byte {
	d.bad = d.bad || n > len(d.rest)
	if d.bad {
		return make([]byte, n)
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) uint8() int     { return int(d.take(1)[0]) }
func (d *decoder) uint16() int    { return int(binary.LittleEndian.Uint16(d.take(2))) }
func (d *decoder) uint64() uint64 { return binary.LittleEndian.Uint64(d.take(8)) }

// key returns a copy of the next key, or nil if it is empty.
func (d *decoder) key() []byte {
	n := d.uint8()
	d.bad = d.bad || n > maxKeyLen
	if d.bad || n == 0 {
		return nil
	}
	return bytes.Clone(d.take(n))
}

func (d *decoder) keyRange() keyRange {
	r := keyRange{d.key(), d.key()}
	d.bad = d.bad || r.first == nil || less(r.last, r.first)
	return r
}
