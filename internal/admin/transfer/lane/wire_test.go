package lane

import (
	"bytes"
	"testing"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

func FuzzReceive(f *testing.F) {
	var wire bytes.Buffer
	seed := request{Method: methodApply, Changes: []tree.Change{{Entry: tree.Entry{Path: "a/b", Mode: 0o100644}, At: 1, Runs: []format.Run{{Length: 2}}}}}
	must(f, send(newLane(&wire), &seed, []byte("abc")))
	f.Add(wire.Bytes())
	f.Fuzz(func(t *testing.T, message []byte) {
		var r request
		size, err := receive(newLane(bytes.NewBuffer(message)), &r)
		if err != nil {
			return
		}
		if size > tree.MaxBuffer {
			t.Fatalf("admitted %d bytes", size)
		}
		for _, ch := range r.Changes {
			if data, err := tree.BytesOf(message, ch.At, ch.Runs); err == nil && uint64(len(data)) != tree.LengthOf(ch.Runs) {
				t.Fatalf("%d bytes for %v", len(data), ch.Runs)
			}
		}
	})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
