package format

import (
	"bytes"
	"testing"
)

func FuzzParseRepoKeys(f *testing.F) {
	sample := RepoKeys{Repo: "r", Current: KeyID{7: 2}, OnlyEncrypted: true, Keys: []KeyUse{{KeyID{7: 1}, 3, 4, 1}, {ID: KeyID{7: 2}}}}
	parse := func(p []byte) (RepoKeys, error) { return ParseRepoKeys(sample.Key(), p) }
	codec[RepoKeys]{sample, "0172" + "020102" + "01060802" + "02000000", byPointer((*RepoKeys).Encode), parse}.fuzz(f)
}

func FuzzSplitPlacement(f *testing.F) {
	const frozen = "K\x01\x02\x03\x04\x05\x06\x07\x08\x00\x00\x00\x00\x00\x00\x01\x00Sxy"
	sample := Encryption{Key: KeyID{1, 2, 3, 4, 5, 6, 7, 8}, Size: 256}
	if e, stored := SplitPlacement([]byte(frozen)); e != sample || string(stored) != "Sxy" {
		f.Fatalf("the format has changed: %v, %q", e, stored)
	}
	f.Add([]byte(frozen))
	f.Add([]byte("Sxy"))
	f.Fuzz(func(t *testing.T, p []byte) {
		e, again := SplitPlacement(p)
		if e != (Encryption{}) {
			again = e.Placement(again)
		}
		if !bytes.Equal(again, p) {
			t.Fatalf("%x became %x", p, again)
		}
	})
}

func TestEncryptionLeavesTheKindOfDamage(t *testing.T) {
	plain := Object{Placement: bytes.Repeat([]byte("E"), setEnd), Bad: []uint8{1}}
	encrypted := Object{Placement: Encryption{Key: KeyID{1}, Size: 5}.Placement(plain.Placement), Bad: plain.Bad}
	if plain.DamageKind() != encrypted.DamageKind() {
		t.Error("two objects in the same components are of different kinds")
	}
}
