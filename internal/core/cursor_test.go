package core

import (
	"errors"
	"testing"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestCursorRefusals(t *testing.T) {
	volume, at := VolumeID{1}, posix.Cursor{Position: format.Position{Seq: 1 << 60, Ino: 2}, Began: 3}
	c := newCursor(volume, at)
	if got, err := c.parse(volume); err != nil || got != at {
		t.Fatalf("parsed as %+v, %v", got, err)
	}
	if _, err := c.parse(VolumeID{2}); !errors.Is(err, ErrForeignCursor) {
		t.Errorf("on another volume: %v", err)
	}
	for i := 1; i < len(c); i++ {
		for _, bad := range []Cursor{c[:i], c[i:], c[:i-1] + "z" + c[i:], c + c[:i]} {
			if _, err := bad.parse(volume); bad != c && !errors.Is(err, ErrBadCursor) {
				t.Errorf("%s: %v", bad, err)
			}
		}
	}
}

func FuzzCursor(f *testing.F) {
	volume := VolumeID{1}
	f.Add("", uint64(0), uint64(0), uint64(0))
	f.Add(string(newCursor(volume, posix.Cursor{Began: 1})), ^uint64(0), uint64(1), uint64(2))
	f.Fuzz(func(t *testing.T, text string, seq, ino, began uint64) {
		at, err := Cursor(text).parse(volume)
		if err != nil && !errors.Is(err, ErrBadCursor) && !errors.Is(err, ErrForeignCursor) {
			t.Fatalf("refused with %v", err)
		}
		for _, at := range []posix.Cursor{at, {Position: format.Position{Seq: format.Seq(seq), Ino: Ino(ino)}, Began: format.Seq(began)}} {
			if got, err := newCursor(volume, at).parse(volume); err != nil || got != at {
				t.Fatalf("%+v comes back as %+v, %v", at, got, err)
			}
		}
	})
}
