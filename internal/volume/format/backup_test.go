package format

import (
	"encoding/hex"
	"strings"
	"testing"
	"time"
)

func FuzzParseMetadataBackup(f *testing.F) {
	sample := MetadataBackup{Repo: "r", Current: BackupChain{
		Last: sampleObject, Position: Position{1, 2}, Began: 3, Round: 4, Horizon: 5, Stored: time.UnixMilli(6), ImageCost: 7, ChangesCost: 8, Broken: true,
	}}
	const frozen = "0172" + "1c00100102030405060708090a0b0c0d0e0f1001020304050600070801" + "0c000000000000000000000000"
	c := codec[MetadataBackup]{sample, frozen, byPointer((*MetadataBackup).Encode), ParseMetadataBackup}
	c.keeps(f, MetadataBackup{Repo: "r", Next: BackupChain{Key: KeyID{7: 9}}}, "0172"+"0c000000000000000000000000"+"1000000000000000000000000009000000")
	c.keeps(f, MetadataBackup{Repo: "r", Next: BackupChain{AuditLast: 9}}, "0172"+"0c000000000000000000000000"+"1000000000000000000000000000000900")
	c.fuzz(f)
}

func FuzzParseChainLink(f *testing.F) {
	sample := BackupLink{Volume: sampleObject, Epoch: 2, Horizon: 3}
	released := sample
	sample.Gap = RecoveryGap{Base: 4, Finished: 5}
	const frozen = "100102030405060708090a0b0c0d0e0f10020003"
	c := codec[BackupLink]{sample, frozen + "0405", byPointer((*BackupLink).Encode), ParseBackupLink}
	c.keeps(f, released, frozen)
	c.keeps(f, sample, c.frozen)
	released.Clock.Time = 6
	c.keeps(f, released, frozen+"0000"+"050600000000")
	c.sample.Clock.Time = 6
	c.frozen += "050600000000"
	c.fuzz(f)
}

func FuzzParseRecord(f *testing.F) {
	epoch := time.Unix(0, 0)
	sample := BackupRecord{
		Ino: 9, Names: []Link{{Dir: 1, Pos: 2, Name: "a", Added: NameChange{6, 5, time.Unix(0, 5)}}}, Inode: Inode{Mode: uint32(Symlink), Ctime: epoch, Mtime: epoch, Atime: epoch, Btime: epoch},
		Target: "t", Xattrs: []Xattr{{"x", []byte("v")}}, Aliases: []Alias{{3, Label{4, 5}}},
	}
	frozen := "09" + "0101020161" + hex.EncodeToString(encoder(nil).bytes(sample.Inode.Encode())) + "0174" + "0101780176" + "01030405" + "06020000"
	c := codec[BackupRecord]{sample, frozen, byPointer((*BackupRecord).Encode), ParseBackupRecord}
	sample.Names = []Link{{Dir: 1, Pos: 2, Name: "a"}}
	c.keeps(f, sample, strings.TrimSuffix(frozen, "06020000"))
	c.fuzz(f)
}
