package erasure

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

func frozenObject() *object {
	return &object{archive: [16]byte{1}, id: repo.ID{2}, placement: placement{
		codec: codecCauchy, data: 4, parity: 2, first: 3, pod: 1, cap: 2, cell: testCell, size: 10,
		attempt: token{3}, set: token{4}, root: "/b{block}", sub: "s5",
	}}
}

// TestFrozenPiece freezes the bytes of a parity piece: codec, checksums and trailer.
func TestFrozenPiece(t *testing.T) {
	o := frozenObject()
	s := o.newStripe()
	if err := new(codecCache).encodeNext(o.placement, 0, s, strings.NewReader("0123456789")); err != nil {
		t.Fatal(err)
	}
	const want = "b1e1ea174a0d1865d8916512508634ba0801c81ee55535df1ae0e947c82f262705f1b7" +
		"45010004000200030001000200000fe0000000000000000a03000000000000000400000000000000000000000000000000092f627b626c6f636b7d7335" +
		"01000000000000000000000000000000020000000000000000000000000000000005003d53434f5554454331" +
		"625bd07d335e0134a016c6dc742561d15be8331908deb6d9df5cd10617daee77"
	if got := fmt.Sprintf("%x%x%x", s.payload(5), o.cellSum(s.payload(5), 5, s.extent), o.trailer(5)); got != want {
		t.Fatalf("the format has changed:\n got %s\nwant %s", got, want)
	}
}

const frozenMark = `{"version":1,"archive":"01000000000000000000000000000000","repo":"cold","epoch":1,` +
	`"volume":"02000000000000000000000000000000","set":"0400000000000000","pod":0,"block":3,"cap":0,"generation":1,` +
	`"sets":[{"id":"0400000000000000","root":"/b{block}","shapes":[{"pods":1,"caps":1,"data":4,"parity":2}]}]}`

func withChecksum(line []byte) []byte { return fmt.Appendf(nil, "%s\n%x\n", line, blake3.Sum256(line)) }

func TestFrozenMark(t *testing.T) {
	raw := withChecksum([]byte(frozenMark))
	m, err := decodeMark(raw)
	if err != nil || m.Owner() != testOwner {
		t.Fatalf("%+v, %v", m, err)
	}
	if again, err := repo.EncodeMark(m); err != nil || !bytes.Equal(again, raw) {
		t.Fatalf("the format has changed: %s, %v", again, err)
	}
}

func FuzzPlacement(f *testing.F) {
	f.Add([]byte(frozenObject().encode()))
	f.Fuzz(func(t *testing.T, raw []byte) {
		p, err := decodePlacement(raw)
		if err == nil && (!bytes.Equal(p.encode(), raw) || (p.codec == codecCauchy && p.trailerAt() < 0)) {
			t.Fatalf("%x decoded to %+v", raw, p)
		}
	})
}

func FuzzTrailer(f *testing.F) {
	f.Add(frozenObject().trailer(1))
	f.Fuzz(func(t *testing.T, raw []byte) {
		d, err := decodeTrailer(raw)
		if o := (object{placement: d.placement, archive: d.archive, id: d.id}); err == nil && !bytes.HasSuffix(raw, o.trailer(d.piece)) {
			t.Fatalf("%x decoded to %+v", raw, d)
		}
	})
}

func FuzzMark(f *testing.F) {
	f.Add([]byte(frozenMark))
	f.Fuzz(func(t *testing.T, line []byte) {
		m, _ := decodeMark(withChecksum(line))
		for _, g := range new(folderTable).groups(&topology{sets: m.Sets}) {
			if g.margin(func(block int) bool { return g.components[block].at.Block != block }) < 0 {
				t.Fatalf("a sound group has no margin: %+v", g)
			}
		}
	})
}

func TestAMarkIsWrittenWithItsFrozenBytes(t *testing.T) {
	marks := newMarkStore(config.Repo{Name: "cold"}, testOwner, new(folderTable))
	at := component{folder: &folder{path: t.TempDir()}, set: token{4}, at: config.Component{Block: 3}}
	set := folderSet{ID: token{4}, Root: "/b{block}", Shapes: []shape{{Pods: 1, Caps: 1, Data: 4, Parity: 2}}}
	if _, err := marks.createComponent(at, &topology{generation: 1, sets: []folderSet{set}}); err != nil {
		t.Fatal(err)
	}
	const want = frozenMark + "\nc2394ea3dafec3056af028237e4d6a707868ca7662ce0cde1c59b8176f8e9a22\n"
	got, err := os.ReadFile(at.path + "/scout-mark")
	if err != nil || string(got) != want {
		t.Fatalf("the format has changed: %v\n got %q\nwant %q", err, got, want)
	}
}
