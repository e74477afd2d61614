package digest

import (
	"encoding"
	"encoding/binary"
	"slices"
)

// A State is a Hasher that has stopped part of the way, as it is stored: the bytes hashed (8), those
// of them that were data (8), and for each algorithm its number (1), a length (2) and that many bytes.
type State string

// State returns nothing once all of the contents have been hashed.
func (h *Hasher) State() State {
	if h.blake3 != nil {
		return ""
	}
	p := binary.LittleEndian.AppendUint64(nil, h.hashed)
	p = binary.LittleEndian.AppendUint64(p, h.data)
	p = appendField(p, BLAKE3, h.tree.marshal())
	for a, other := range h.others {
		if other == nil {
			continue
		}
		// Go promises that every later version will read these bytes.
		saved, err := other.(encoding.BinaryMarshaler).MarshalBinary()
		if err != nil {
			return ""
		}
		p = appendField(p, Algorithm(a), saved)
	}
	return State(p)
}

func appendField(p []byte, a Algorithm, field []byte) []byte {
	return append(binary.LittleEndian.AppendUint16(append(p, byte(a)), uint16(len(field))), field...)
}

// Resume returns a Hasher at an offset of contents of some size, for those algorithms of a set that
// the state has. It returns nil unless the state was saved at that offset, or that is the start.
func (s State) Resume(set Set, offset, size uint64) *Hasher {
	if offset == 0 {
		return NewHasher(set, size)
	}
	fields, ok := s.fields()
	if !ok || offset >= size || binary.LittleEndian.Uint64([]byte(s)) != offset {
		return nil
	}
	h := NewHasher(set, size)
	h.hashed = offset
	h.data = binary.LittleEndian.Uint64([]byte(s[8:]))
	h.tree, ok = unmarshalTree(fields[BLAKE3], offset)
	if !ok {
		return nil
	}
	for a, other := range h.others {
		if other != nil && other.(encoding.BinaryUnmarshaler).UnmarshalBinary(fields[Algorithm(a)]) != nil {
			h.others[a] = nil
		}
	}
	return h
}

func (s State) fields() (fields map[Algorithm][]byte, ok bool) {
	const counts, header = 16, 3
	if len(s) < counts {
		return nil, false
	}
	fields = map[Algorithm][]byte{}
	for rest := []byte(s[counts:]); len(rest) > 0; {
		if len(rest) < header {
			return nil, false
		}
		end := header + int(binary.LittleEndian.Uint16(rest[1:]))
		if end > len(rest) {
			return nil, false
		}
		fields[Algorithm(rest[0])] = rest[header:end]
		rest = rest[end:]
	}
	return fields, true
}

// Conflicts reports whether two states, which were saved at one offset, are of different bytes.
func (s State) Conflicts(other State) bool {
	ours, ok := s.fields()
	theirs, otherOK := other.fields()
	return ok && otherOK && !slices.Equal(ours[BLAKE3], theirs[BLAKE3])
}
