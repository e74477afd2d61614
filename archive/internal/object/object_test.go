package object

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/internal/volume/format"
)

var sample = Table{Volume: [16]byte{1}, Entries: []Entry{{
	Ino: 2, Path: "a/b", Size: 4100, Mode: 0o100644, UID: 5, GID: 6, Mtime: time.Unix(7, 8),
	Part: format.Part{Version: 3, End: 4100, Last: true, At: 9, Runs: []format.Run{{Offset: 4096, Length: 4}}},
}}}

const frozenTable = "01000000000000000000000000000000" + "01" + "18" + "02038420a483020506070800842009" + "01802004" + "03612f6200"

func TestLayoutIsFrozen(t *testing.T) {
	table, _ := hex.DecodeString(frozenTable)
	sum := blake3.Sum256(table)
	if got, want := sample.Encode(), slices.Concat(table, []byte{7: byte(len(table))}, sum[:], []byte("SCOUTOB1")); !bytes.Equal(got, want) {
		t.Errorf("the table is\n%x, want\n%x", got, want)
	}
	sum = blake3.Sum256(append([]byte("data"), []byte{7: 2, 15: 3, 22: 0x10, 23: 0}...))
	if got := NewFrameHasher().Append(nil, 2, 3, 4096, []byte("data")); !bytes.Equal(got, sum[:]) {
		t.Errorf("the checksum is %x, want %x", got, sum)
	}
}

func TestEveryDamagedByteOfATableShows(t *testing.T) {
	p := sample.Encode()
	read := func(p []byte) (*Table, error) { return ReadTable(bytes.NewReader(p), int64(len(p))) }
	if got, err := read(append([]byte("frames"), p...)); err != nil || !reflect.DeepEqual(*got, sample) {
		t.Fatal(got, err)
	}
	for i := range p {
		damaged := bytes.Clone(p)
		damaged[i] ^= 1
		for _, p := range [][]byte{damaged, p[:i]} {
			if _, err := read(p); !errors.Is(err, ErrMalformed) {
				t.Fatalf("damage at byte %d: %v", i, err)
			}
		}
	}
}

func FuzzParseTable(f *testing.F) {
	p := sample.Encode()
	for n := range len(p) {
		f.Add(p[:n])
	}
	f.Fuzz(func(t *testing.T, p []byte) {
		_, _ = ReadTable(bytes.NewReader(p), int64(len(p)))
		table, err := parseTable(p)
		if err != nil {
			return
		}
		if again, err := parseTable(table.Encode()); err != nil || !reflect.DeepEqual(again, table) {
			t.Fatalf("%+v comes back as %+v, %v", table, again, err)
		}
	})
}

func TestFramesOfARangeAgreeWithLayingOutAll(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		p := format.Part{At: rng.Uint64N(1000)}
		var all []Frame
		for at := p.At; len(p.Runs) < 5; p.End = p.Runs[len(p.Runs)-1].End() {
			p.Runs = append(p.Runs, format.Run{Offset: p.End + 4096*rng.Uint64N(40), Length: 4096 * (1 + rng.Uint64N(40))})
			for r := range Cut(p.Runs[len(p.Runs)-1], FrameSize) {
				all, at = append(all, Frame{r, at}), at+r.Length+SumSize
			}
		}
		within := format.Run{Offset: rng.Uint64N(p.End), Length: 1 + rng.Uint64N(p.End)}
		want := slices.DeleteFunc(all, func(f Frame) bool { return f.End() <= within.Offset || f.Offset >= within.End() })
		if got := Frames(&p, within); !slices.Equal(got, want) {
			t.Fatalf("%v of %v gives %v, want %v", within, p.Runs, got, want)
		}
	}
}
