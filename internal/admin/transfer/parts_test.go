package transfer

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/sys/spool"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestRecordsSurviveTheSpool(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, memory := range []int{1, 1000, spoolMemory} {
		s := spool.New(recordFormat, memory)
		var want []record
		for range 500 {
			r := record{strings.Repeat("\x00", random.IntN(3)), string(noise(random.Uint64(), random.IntN(20)))}
			s.Add(r)
			want = append(want, r)
		}
		slices.SortFunc(want, recordFormat.Compare)
		for range 2 {
			var got []record
			must(t, s.Each(func(r record) { got = append(got, r) }))
			if !slices.Equal(got, want) {
				t.Fatalf("with %d bytes: %d records", memory, len(got))
			}
		}
		s.Close()
	}
}

func TestMismatchTakesHolesForZeros(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	const size = 6 * block
	// sparse leaves out some of the blocks that are all zeros.
	sparse := func(file []byte) *contents {
		var p Piece
		var data []byte
		for at := uint64(0); at < size; at += block {
			if b := file[at:][:block]; !bytes.Equal(b, zeros[:]) || random.IntN(2) == 0 {
				p.add(format.Run{Offset: at, Length: block}, size)
				data = append(data, b...)
			}
		}
		return contentsOf(p, data)
	}
	for range 500 {
		a := make([]byte, size)
		a[random.IntN(size)] = 1
		b, want := bytes.Clone(a), min(random.Uint64N(2*size), size)
		if want < size {
			b[want] ^= 1
		}
		if got := mismatch(sparse(a), sparse(b), 0, size); got != want {
			t.Fatalf("got %d, want %d", got, want)
		}
	}
}

func FuzzReceive(f *testing.F) {
	var wire bytes.Buffer
	seed := request{Method: methodApply, Changes: []Change{{Entry: Entry{Path: "a/b", Mode: 0o100644}, At: 1, Runs: []format.Run{{Length: 2}}}}}
	must(f, send(newLane(&wire), &seed, []byte("abc")))
	f.Add(wire.Bytes())
	f.Fuzz(func(t *testing.T, message []byte) {
		var r request
		size, err := receive(newLane(bytes.NewBuffer(message)), &r)
		if err != nil {
			return
		}
		if size > maxBuffer {
			t.Fatalf("admitted %d bytes", size)
		}
		for _, ch := range r.Changes {
			if data, err := bytesOf(message, ch.At, ch.Runs); err == nil && uint64(len(data)) != lengthOf(ch.Runs) {
				t.Fatalf("%d bytes for %v", len(data), ch.Runs)
			}
		}
	})
}
