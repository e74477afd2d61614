package changes

import (
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestCursorRefusals(t *testing.T) {
	volume, at := blockdev.VolumeID{1}, Cursor{Position: format.Position{Seq: 1 << 60, Ino: 2}, Began: 3}
	c := at.Token(volume)
	if got, err := c.Parse(volume); err != nil || got != at {
		t.Fatalf("parsed as %+v, %v", got, err)
	}
	if _, err := c.Parse(blockdev.VolumeID{2}); !errors.Is(err, ErrForeignToken) {
		t.Errorf("on another volume: %v", err)
	}
	for i := 1; i < len(c); i++ {
		for _, bad := range []Token{c[:i], c[i:], c[:i-1] + "z" + c[i:], c + c[:i]} {
			if _, err := bad.Parse(volume); bad != c && !errors.Is(err, ErrBadToken) {
				t.Errorf("%s: %v", bad, err)
			}
		}
	}
}

func FuzzToken(f *testing.F) {
	volume := blockdev.VolumeID{1}
	f.Add("", uint64(0), uint64(0), uint64(0))
	f.Add(string(Cursor{Began: 1}.Token(volume)), ^uint64(0), uint64(1), uint64(2))
	f.Fuzz(func(t *testing.T, text string, seq, ino, began uint64) {
		at, err := Token(text).Parse(volume)
		if err != nil && !errors.Is(err, ErrBadToken) && !errors.Is(err, ErrForeignToken) {
			t.Fatalf("refused with %v", err)
		}
		for _, at := range []Cursor{at, {Position: format.Position{Seq: format.Seq(seq), Ino: format.Ino(ino)}, Began: format.Seq(began)}} {
			if got, err := at.Token(volume).Parse(volume); err != nil || got != at {
				t.Fatalf("%+v comes back as %+v, %v", at, got, err)
			}
		}
	})
}
