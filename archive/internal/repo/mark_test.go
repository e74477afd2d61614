package repo

import (
	"bytes"
	"errors"
	"testing"
)

func TestDecodeMarkTellsDamageFromANewerFormat(t *testing.T) {
	damaged := errors.New("damaged")
	owner := Identity{Archive: [16]byte{1}, Volume: [16]byte{2}, Epoch: 3}
	mark := NewMark("cold", owner, false)
	raw, err := EncodeMark(mark)
	if err != nil {
		t.Fatal(err)
	}
	got, err := DecodeMark[Mark](raw, damaged)
	if err != nil || got != mark || got.Owner() != owner {
		t.Fatalf("got %+v, %v; want %+v", got, err, mark)
	}
	for i := range raw {
		flipped := bytes.Clone(raw)
		flipped[i] ^= 1
		for _, bad := range [][]byte{flipped, raw[:i]} {
			got, err := DecodeMark[Mark](bad, damaged)
			if !errors.Is(err, damaged) || got != (Mark{}) {
				t.Fatalf("%q gave %+v, %v", bad, got, err)
			}
		}
	}

	mark.Version = 2
	raw, err = EncodeMark(mark)
	if err != nil {
		t.Fatal(err)
	}
	_, err = DecodeMark[Mark](raw, damaged)
	if !errors.Is(err, FormatError{Found: 2, Known: 1}) || !errors.Is(err, ErrForeign) {
		t.Fatalf("a newer mark gave %v", err)
	}
}
