package acl

import (
	"encoding/binary"
	"math"
	"syscall"
)

// The attribute is a version, then for each entry a tag, permissions and an id,
// all little-endian.
const (
	version    = 2
	headerSize = 4
	entrySize  = 8
	noID       = math.MaxUint32
)

// Parse decodes an attribute's value, and returns EINVAL unless Linux would
// accept it. A header with no entries gives an empty ACL, which asks for the
// attribute's removal.
func Parse(b []byte) (ACL, error) {
	if len(b) < headerSize || (len(b)-headerSize)%entrySize != 0 || binary.LittleEndian.Uint32(b) != version {
		return nil, syscall.EINVAL
	}
	a := make(ACL, 0, len(b)/entrySize)
	for b = b[headerSize:]; len(b) > 0; b = b[entrySize:] {
		e := aclEntry{tag: entryTag(binary.LittleEndian.Uint16(b)), perm: uint32(binary.LittleEndian.Uint16(b[2:]))}
		if e.tag.named() {
			e.id = binary.LittleEndian.Uint32(b[4:])
		}
		a = append(a, e)
	}
	if len(a) > 0 && !a.valid() {
		return nil, syscall.EINVAL
	}
	return a, nil
}

// valid requires the tags in order. Like Linux, it lets named entries come in
// any order of ids, and repeat.
func (a ACL) valid() bool {
	var seen, last entryTag
	for _, e := range a {
		inOrder := e.tag > last || e.tag == last && e.tag.named()
		if !e.tag.known() || !inOrder || e.perm > rwx || e.id == noID {
			return false
		}
		seen, last = seen|e.tag, e.tag
	}
	required := tagOwner | tagOwningGroup | tagOther
	if seen&(tagUser|tagGroup) != 0 {
		required |= tagMask
	}
	return seen&required == required
}

// Encode returns the attribute's value.
func (a ACL) Encode() []byte {
	b := binary.LittleEndian.AppendUint32(make([]byte, 0, headerSize+len(a)*entrySize), version)
	for _, e := range a {
		if !e.tag.named() {
			e.id = noID
		}
		b = binary.LittleEndian.AppendUint16(b, uint16(e.tag))
		b = binary.LittleEndian.AppendUint16(b, uint16(e.perm))
		b = binary.LittleEndian.AppendUint32(b, e.id)
	}
	return b
}
