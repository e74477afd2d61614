package object

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
)

// sampleObject returns frames with a stretch among them that no entry covers, and their table.
func sampleObject() (body []byte, t *Table, uncovered format.Run) {
	t = &Table{}
	frameHasher, random := NewFrameHasher(), rand.NewChaCha8([32]byte{})
	for i, runs := range [][]format.Run{
		{{Offset: 0, Length: 10}}, nil, {{Offset: 4096, Length: 2 * FrameSize}, {Offset: 1 << 20, Length: 5}}, {{Offset: 0, Length: 99}}, {{Offset: 0, Length: 1}},
	} {
		e := Entry{Ino: format.Ino(i + 2), Part: format.Part{Version: 3, At: uint64(len(body)), Runs: runs}}
		for _, f := range Frames(&e.Part, format.Run{Length: 1 << 30}) {
			data := make([]byte, f.Length)
			_, _ = random.Read(data)
			body = frameHasher.Append(append(body, data...), e.Ino, e.Part.Version, f.Offset, data)
		}
		if i == 3 {
			uncovered = format.Run{Offset: e.Part.At, Length: Size(&e.Part)}
		} else {
			t.Entries = append(t.Entries, e)
		}
	}
	return body, t, uncovered
}

func verify(t *Table, body []byte, writes int) error {
	v := NewVerifier(t)
	for p := range slices.Chunk(body, writes) {
		_, _ = v.Write(p)
	}
	return v.Err()
}

func TestTheVerifierFindsAWrongBitInAnyFrame(t *testing.T) {
	body, table, uncovered := sampleObject()
	rng := rand.New(rand.NewPCG(1, 1))
	places := []uint64{0, 10, 41, uncovered.Offset - 1, uncovered.Offset, uncovered.End(), uint64(len(body) - 1)}
	for range 20 {
		places = append(places, rng.Uint64N(uint64(len(body))))
	}
	for _, writes := range []int{7, 4096, FrameSize + SumSize, len(body)} {
		if err := verify(table, append(slices.Clone(body), "the table"...), writes); err != nil {
			t.Fatalf("in writes of %d: %v", writes, err)
		}
		if err := verify(table, body[:len(body)-1], writes); !errors.Is(err, ErrMalformed) {
			t.Fatalf("cut short, in writes of %d: %v", writes, err)
		}
		for _, at := range places {
			body[at] ^= 1
			covered := at < uncovered.Offset || at >= uncovered.End()
			if err := verify(table, body, writes); errors.Is(err, ErrBadFrame) != covered {
				t.Fatalf("a wrong bit at %d, in writes of %d, gives %v", at, writes, err)
			}
			body[at] ^= 1
		}
	}
}

func FuzzVerifier(f *testing.F) {
	f.Add(uint64(0), uint64(0), uint32(10), uint16(7))
	f.Add(uint64(5), uint64(FrameSize-1), uint32(1<<31), uint16(4096))
	body, table, _ := sampleObject()
	f.Fuzz(func(t *testing.T, at, offset uint64, length uint32, writes uint16) {
		odd := Entry{Ino: 99, Part: format.Part{Version: 1, At: at, Runs: []format.Run{{Offset: offset % format.MaxFileSize, Length: uint64(length) + 1}}}}
		if verify(&Table{Entries: append(slices.Clone(table.Entries), odd)}, body, int(writes)+1) == nil {
			t.Fatal("an entry with no frames has passed")
		}
	})
}
