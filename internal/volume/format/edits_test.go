package format

import (
	"bytes"
	"encoding/hex"
	"maps"
	"strings"
	"testing"

	"github.com/scout-archive/scout/blockdev"
)

func FuzzParseTreeEdits(f *testing.F) {
	put, drop := TreeEdit{TreeKey{TableGranted, 2, Data, 3}, []byte("v")}, TreeEdit{Key: TreeKey{Table: TableSegment, ID: 4}}
	sample := drop.Append(put.Append(nil))
	edits, err := TreeEdits(sample).Parse()
	if value, dropped := edits[drop.Key]; err != nil || hex.EncodeToString(sample) != "060201030176"+"0100000400" || string(edits[put.Key]) != "v" || !dropped || value != nil {
		f.Fatalf("%x parses as %v, %v", sample, edits, err)
	}
	f.Add(sample)
	f.Fuzz(func(t *testing.T, p []byte) {
		edits, err := TreeEdits(p).Parse()
		var encoded []byte
		for k, value := range edits {
			encoded = TreeEdit{k, value}.Append(encoded)
		}
		if again, _ := TreeEdits(encoded).Parse(); err == nil && !maps.EqualFunc(edits, again, bytes.Equal) {
			t.Fatalf("%v comes back as %v", edits, again)
		}
	})
}

func TestTheLargestCommitFitsItsBlock(t *testing.T) {
	const most = 1<<64 - 1
	c := Commit{
		Term: most, Number: most, DeviceBlocks: [Regions]uint64{most, most}, NextNumber: most, NextMember: most, NextOrder: most, LastSeq: most,
		Coordinator: strings.Repeat("c", 256), Edits: TreeEdits(make([]byte, MaxTreeEdits)),
		Log: blockdev.Extent{Start: 1 << 52, Count: MaxLogBlocks},
	}
	for i := range c.Retired {
		c.Retired[i] = most
	}
	if size := len(c.Encode()); size > blockdev.PayloadSize {
		t.Fatal(size)
	}
}
