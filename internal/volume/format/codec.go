package format

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

// ErrMalformed marks bytes that passed their checksum but make no sense.
var ErrMalformed = errors.New("malformed metadata")

type encoder []byte

func (e encoder) uint(v uint64) encoder { return binary.AppendUvarint(e, v) }
func (e encoder) int(v int64) encoder   { return binary.AppendVarint(e, v) }

func (e encoder) bytes(p []byte) encoder  { return append(e.uint(uint64(len(p))), p...) }
func (e encoder) string(s string) encoder { return append(e.uint(uint64(len(s))), s...) }

func (e encoder) bool(v bool) encoder {
	if v {
		return e.uint(1)
	}
	return e.uint(0)
}

func millis(t time.Time) uint64 { return uint64(max(t.UnixMilli(), 0)) }

func (e encoder) millis(t time.Time) encoder { return e.uint(millis(t)) }

// unlessZero ends a row with some fields, unless all are zero, as a reader will then take them to be.
func (e encoder) unlessZero(fields encoder) encoder {
	if !slices.ContainsFunc(fields, func(b byte) bool { return b != 0 }) {
		return e
	}
	return append(e, fields...)
}

// nanos stores the zero time as 0, and any other as at least 1.
func (e encoder) nanos(t time.Time) encoder {
	if t.IsZero() {
		return e.uint(0)
	}
	return e.uint(uint64(max(t.UnixNano(), 1)))
}

// time stores t as its distance from base, which is most often zero.
func (e encoder) time(t, base time.Time) encoder {
	return e.int(t.Unix() - base.Unix()).int(int64(t.Nanosecond() - base.Nanosecond()))
}

// key stores the zero Key as an empty string.
func (e encoder) key(k Key) encoder {
	if k == (Key{}) {
		return e.uint(0)
	}
	return e.bytes(k.Bytes())
}

// A decoder remembers its first failure, so callers check once, with done.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) require(ok bool) {
	if !ok {
		d.bad, d.rest = true, nil
	}
}

func (d *decoder) uint() uint64 {
	if len(d.rest) == 0 {
		return 0
	}
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.require(false)
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) uint32() uint32 {
	v := d.uint()
	d.require(v <= math.MaxUint32)
	return uint32(v)
}

func (d *decoder) int() int64 {
	v := d.uint()
	return int64(v>>1) ^ -int64(v&1)
}

func (d *decoder) bool() bool { return d.uint() != 0 }

// bytes returns a part of the input, not a copy.
func (d *decoder) bytes() []byte {
	n := d.uint()
	if n > uint64(len(d.rest)) {
		d.require(false)
		return nil
	}
	p := d.rest[:n:n]
	d.rest = d.rest[n:]
	return p
}

func (d *decoder) string() string { return string(d.bytes()) }

// fixed reads a string that must fill dst exactly.
func (d *decoder) fixed(dst []byte) {
	p := d.bytes()
	d.require(len(p) == len(dst))
	copy(dst, p)
}

func (d *decoder) key() Key {
	p := d.bytes()
	k, err := ParseKey(p)
	d.require(err == nil || len(p) == 0)
	return k
}

// count reads the length of a list whose members take at least a byte each.
func (d *decoder) count() uint64 {
	n := d.uint()
	d.require(n <= uint64(len(d.rest)))
	if d.bad {
		return 0
	}
	return n
}

func (d *decoder) millis() time.Time {
	v := d.uint()
	d.require(v <= math.MaxInt64)
	if v == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(v))
}

func (d *decoder) nanos() time.Time {
	v := d.uint()
	d.require(v <= math.MaxInt64)
	if v == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(v))
}

func (d *decoder) time(base time.Time) time.Time {
	sec, nsec := base.Unix()+d.int(), int64(base.Nanosecond())+d.int()
	d.require(nsec >= 0 && nsec < 1e9)
	return time.Unix(sec, nsec)
}

func (d *decoder) done(what string) error {
	if d.bad {
		return fmt.Errorf("%s: %w", what, ErrMalformed)
	}
	return nil
}
