package format

import (
	"reflect"
	"testing"
	"time"
)

func FuzzParseTruncation(f *testing.F) {
	codec[Truncation]{Truncation{Base: 2, Length: 300, Origin: 4}, "02ac0204", byPointer((*Truncation).Encode), ParseTruncation}.fuzz(f)
}

func TestABackupRecordKeepsItsTruncation(t *testing.T) {
	epoch := time.Unix(0, 0)
	want := BackupRecord{
		Ino: 9, Names: []Link{{Dir: 1, Pos: 2, Name: "a"}}, Truncation: Truncation{Base: 2, Length: 300},
		Inode: Inode{Mode: uint32(Regular), Flags: FlagOfflineTruncated, Ctime: epoch, Mtime: epoch, Atime: epoch, Btime: epoch},
	}
	row := want.Encode()
	if got, err := ParseBackupRecord(row); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("it reads %+v, %v", got, err)
	}
	if _, err := ParseBackupRecord(row[:len(row)-1-len(want.Truncation.Encode())]); err == nil {
		t.Error("a record with the flag and no cut is accepted")
	}
}
