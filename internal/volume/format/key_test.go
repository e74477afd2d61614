package format

import (
	"bytes"
	"encoding/hex"
	"math"
	"testing"
)

func TestKeysAreFrozen(t *testing.T) {
	for want, key := range map[string][]byte{
		"03" + "0000000000000102" + "05" + "0000000000000003" + "0000000000000004": Ino(0x102).Key(TypeExtent, 3, 4).Bytes(),
		"06" + "0000000000000002" + "01" + "0000000000000003":                      TreeKey{TableGranted, 2, Data, 3}.Bytes(),
		"030000000000000001068cbc1a20163bd4d1613b5538bdba3777":                     (&NameKey{1}).Key(RootIno, TypeName, "a").Bytes(),
	} {
		if got := hex.EncodeToString(key); got != want {
			t.Errorf("key %s, want %s", got, want)
		}
	}
}

func FuzzParseKey(f *testing.F) {
	keys := []Key{{}, RootIno.Key(TypeName, 1, math.MaxUint64), RootIno.Key(TypeName, 0, 0).EndOfType(), OrphanKey(256), OrphanKey(2).EndOfZone()}
	for _, a := range keys {
		for _, b := range keys {
			f.Add(a.Bytes(), b.Bytes())
		}
		f.Add(a.Above(), a.Bytes()[1:])
	}
	f.Fuzz(func(t *testing.T, p, q []byte) {
		a, errA := ParseKey(p)
		b, errB := ParseKey(q)
		if errA != nil || errB != nil {
			return
		}
		if !bytes.Equal(a.Bytes(), p) || a.Less(b) != (bytes.Compare(p, q) < 0) {
			t.Fatalf("%v and %v do not encode or sort as their bytes", a, b)
		}
		if a != a.EndOfID() && (!a.Less(a.Next()) || a.Less(b) && b.Less(a.Next())) {
			t.Fatalf("after %v comes %v", a, a.Next())
		}
	})
}

func FuzzParseTreeKey(f *testing.F) {
	f.Add(TreeKey{TableGranted, 2, Data, 3}.Bytes())
	f.Add(TreeKey{Region: Regions}.Bytes())
	f.Fuzz(func(t *testing.T, p []byte) {
		if k, err := ParseTreeKey(p); err == nil && (!bytes.Equal(k.Bytes(), p) || k.Region >= Regions) {
			t.Fatalf("parsed as %+v", k)
		}
	})
}
