package transfer

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/sys/spool"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestRecordsSurviveTheSpool(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, memory := range []int{1, 1000, spoolMemory} {
		s := spool.New(recordFormat, memory)
		var want []record
		for range 500 {
			r := record{strings.Repeat("\x00", random.IntN(3)), string(randomBytes(random.Uint64(), random.IntN(20)))}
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
	const size = 6 * tree.Block
	// sparse leaves out some of the blocks that are all zeros.
	sparse := func(file []byte) *contents {
		var p tree.Piece
		var data []byte
		for at := uint64(0); at < size; at += tree.Block {
			if b := file[at:][:tree.Block]; !bytes.Equal(b, zeros[:]) || random.IntN(2) == 0 {
				p.Add(format.Run{Offset: at, Length: tree.Block}, size)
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
		if got := firstDifference(sparse(a), sparse(b), 0, size); got != want {
			t.Fatalf("got %d, want %d", got, want)
		}
	}
}
