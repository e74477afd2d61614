package blockdev

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"github.com/zeebo/blake3"
)

var testHeader = Header{Volume: VolumeID{1, 2, 15: 16}, Kind: KindTree, At: 0x0102, Version: 7}

func sealed() []byte {
	block := Buffer(1)
	copy(Payload(block), "payload")
	Seal(block, testHeader)
	return block
}

func TestBlockFormatIsFrozen(t *testing.T) {
	want, _ := hex.DecodeString("53434f55544200" + "05" + "01020000000000000000000000000010" +
		"0201000000000000" + "0700000000000000" + "7061796c6f6164")
	want = append(want, make([]byte, 4064-len(want))...)
	sum := blake3.Sum256(want)
	if !bytes.Equal(sealed(), append(want, sum[:]...)) {
		t.Fatalf("block starts %x", sealed()[:48])
	}
	if got, err := Verify(sealed(), testHeader); err != nil || got != sum {
		t.Fatalf("Verify = %x, %v", got, err)
	}
}

func TestEveryByteIsProtected(t *testing.T) {
	block := sealed()
	for i := range block {
		block[i] ^= 1
		if _, err := Verify(block, testHeader); !errors.Is(err, ErrMismatch) {
			t.Fatalf("byte %d changed: %v", i, err)
		}
		block[i] ^= 1
	}
}

func TestVerifyNamesTheCause(t *testing.T) {
	for message, change := range map[string]func(*Header){
		"tree block 258: block mismatch: belongs to volume 0102":     func(h *Header) { h.Volume[3]++ },
		"commit block 258: block mismatch: holds a tree block":       func(h *Header) { h.Kind = 4 },
		"tree block 9: block mismatch: was written for location 258": func(h *Header) { h.At = 9 },
		"tree block 258: block mismatch: has version 7, not 8":       func(h *Header) { h.Version++ },
	} {
		want := testHeader
		change(&want)
		if _, err := Verify(sealed(), want); !errors.Is(err, ErrMismatch) || !strings.HasPrefix(err.Error(), message) {
			t.Errorf("got %v, want %s", err, message)
		}
	}
}

func FuzzInspect(f *testing.F) {
	f.Add(sealed())
	f.Add([]byte(magic))
	f.Fuzz(func(t *testing.T, block []byte) {
		h, sum, err := Inspect(block)
		if err != nil {
			if !errors.Is(err, ErrMismatch) {
				t.Fatal(err)
			}
			return
		}
		if Seal(bytes.Clone(block), h) != sum {
			t.Fatal("sealing again gives another checksum")
		}
	})
}
