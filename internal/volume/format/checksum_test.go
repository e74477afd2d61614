package format

import (
	"bytes"
	"encoding/hex"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
)

func TestAChecksumCoversEveryBitBelowTheSize(t *testing.T) {
	const size = blockdev.BlockSize + 100
	data := bytes.Repeat([]byte("data"), 2*blockdev.BlockSize/4)
	ClearPastSize(data, 0, size)
	e := Extent{Count: 2, Checksums: Checksums(nil).Append(data)}
	if got := hex.EncodeToString(e.Checksums); got != "d4c5832ab0f73489" {
		t.Errorf("the checksums are %s", got)
	}
	for bit := range 8 * len(data) {
		data[bit/8] ^= 1 << (bit % 8)
		if got := e.AcceptsAll(data, size); got != (bit/8 >= size) {
			t.Fatalf("with bit %d flipped, the data is accepted: %v", bit, got)
		}
		data[bit/8] ^= 1 << (bit % 8)
	}
}

func TestAnInodeKeepsItsCountsWithNoOtherOptionalField(t *testing.T) {
	in := Inode{Mode: uint32(Regular), BadBlocks: 1, UnsettledBlocks: 2}
	if got, err := ParseInode(in.Encode()); err != nil || got.BadBlocks != 1 || got.UnsettledBlocks != 2 || got.Intent != (Intent{}) {
		t.Errorf("it comes back as %+v, %v", got, err)
	}
}

var samplePass = DevicePass{Began: time.UnixMilli(1), Ended: time.UnixMilli(2), Ino: 3, Block: 4, Blocks: 5, Unchecked: 6}

func FuzzParseDevicePass(f *testing.F) {
	codec[DevicePass]{samplePass, "010203040506", byPointer((*DevicePass).Encode), ParseDevicePass}.fuzz(f)
}

func FuzzParseDeviceScrub(f *testing.F) {
	codec[DeviceScrub]{DeviceScrub{Last: samplePass}, "0600000000000006010203040506", byPointer((*DeviceScrub).Encode), ParseDeviceScrub}.fuzz(f)
}
