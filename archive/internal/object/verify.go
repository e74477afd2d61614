package object

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
)

// ErrBadFrame marks file data that does not match the checksum taken as it left the device.
var ErrBadFrame = errors.New("wrong checksum")

// A Verifier checks every frame that a table names. It is given the object's
// bytes from the start, in writes of any size.
type Verifier struct {
	hasher  *FrameHasher
	entries []Entry // those not yet begun, in the order of the object

	// These are of the entry under way. Frames has its next frames, and rest has the
	// runs that are not yet cut into frames.
	label  format.Label
	frames []Frame
	rest   format.Part

	at      uint64 // how much of the object has been written
	partial []byte // the beginning of frames[0], if a write ended within it
	err     error
}

// NewVerifier returns a Verifier for the object that a table ends.
func NewVerifier(t *Table) *Verifier {
	entries := slices.Clone(t.Entries)
	slices.SortStableFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Part.At, b.Part.At) })
	return &Verifier{hasher: NewFrameHasher(), entries: entries}
}

// Write checks the next bytes of the object. It never fails, so that a repo goes on to
// check the rest of its own checksums; Err gives the result.
func (v *Verifier) Write(p []byte) (int, error) {
	n := len(p)
	for len(p) > 0 && v.err == nil && v.advance() {
		f := v.frames[0]
		if f.At+uint64(len(v.partial)) < v.at {
			v.err = fmt.Errorf("%w: its entries overlap", ErrMalformed)
			break
		}
		if v.at < f.At { // frames that no entry covers
			skip := min(f.At-v.at, uint64(len(p)))
			p, v.at = p[skip:], v.at+skip
			continue
		}
		take := min(f.Next()-v.at, uint64(len(p)))
		stored := p[:take]
		p, v.at = p[take:], v.at+take
		if len(v.partial) > 0 || v.at < f.Next() {
			v.partial = append(v.partial, stored...)
			stored = v.partial
		}
		if v.at == f.Next() {
			v.check(f, stored)
		}
	}
	return n, nil
}

func (v *Verifier) check(f Frame, stored []byte) {
	if !v.hasher.Matches(stored[f.Length:], v.label, f.Offset, stored[:f.Length]) {
		v.err = fmt.Errorf("%w for inode %d at offset %d", ErrBadFrame, v.label.Ino, f.Offset)
	}
	v.frames, v.partial = v.frames[1:], v.partial[:0]
}

// framesAtOnce bounds the memory for an entry of any length.
const framesAtOnce = 1024

// advance makes frames[0] the next frame, and reports whether there is one.
func (v *Verifier) advance() bool {
	for len(v.frames) == 0 {
		if len(v.rest.Runs) == 0 {
			if len(v.entries) == 0 {
				return false
			}
			e := v.entries[0]
			v.entries = v.entries[1:]
			v.label = format.Label{Ino: e.Ino, Version: e.Part.Version}
			v.rest = format.Part{At: e.Part.At, Runs: slices.Clone(e.Part.Runs)}
			continue
		}
		run := &v.rest.Runs[0]
		for piece := range Cut(*run, FrameSize) {
			f := Frame{piece, v.rest.At}
			v.frames, v.rest.At = append(v.frames, f), f.Next()
			*run = format.Run{Offset: piece.End(), Length: run.Length - piece.Length}
			if len(v.frames) == framesAtOnce {
				break
			}
		}
		if run.Length == 0 {
			v.rest.Runs = v.rest.Runs[1:]
		}
	}
	return true
}

// Err returns the first fault, once the whole object has been written.
func (v *Verifier) Err() error {
	if v.err == nil && v.advance() {
		return fmt.Errorf("%w: it names frames beyond the object's end", ErrMalformed)
	}
	return v.err
}
