package format

import (
	"bytes"
	"reflect"
	"testing"
	"time"
)

func FuzzParseNameChange(f *testing.F) {
	codec[NameChange]{NameChange{Seq: 300, DirSeq: 298, DirMtime: time.Unix(1, 299)}, "ac02040202", NameChange.Encode, ParseNameChange}.fuzz(f)
}

func FuzzParsePastState(f *testing.F) {
	epoch := time.Unix(0, 0)
	in := Inode{Mode: uint32(Regular), Flags: FlagOfflineTruncated | FlagPinned, Mtime: epoch, Atime: epoch, MetaSeq: 7, OfflineBlocks: 2}
	sample := PastState{
		Ino: 9, Until: 8, Inode: in.Past(), Truncation: Truncation{Base: 1, Length: 2}, Target: "t", Origin: Label{3, 4}, XattrsDropped: true,
		Lost: LostName{Link: Link{Dir: 1, Pos: 2, Name: "a"}, Removed: NameChange{Seq: 8, DirSeq: 7, DirMtime: time.Unix(0, 7)}, How: Replaced},
	}
	const row = "1a" + "808002" + "00000000" + "808002" + "00" + "0000000000000000" + "00000000" + "020000"
	const frozen = row + "01020161" + "00" + "08020000" + "02" + "03010200" + "0174" + "0304" + "01"
	parse := func(p []byte) (PastState, error) { return ParsePastState(sample.Key(), p) }
	codec[PastState]{sample, frozen, byPointer((*PastState).Encode), parse}.fuzz(f)
}

func FuzzParsePastName(f *testing.F) {
	parse := func(p []byte) (PastName, error) { return ParsePastName(Key{B: 10}, p) }
	codec[PastName]{PastName{Ino: 9, Since: 7, Until: 10}, "0903", PastName.Encode, parse}.fuzz(f)
}

func FuzzParsePastXattr(f *testing.F) {
	codec[PastXattr]{PastXattr{Xattr{"x", []byte("v")}, true}, "0178017601", PastXattr.Encode, ParsePastXattr}.fuzz(f)
}

func FuzzParseHistoryReach(f *testing.F) {
	codec[HistoryReach]{HistoryReach{Oldest: 2, Early: true, Repaired: 3, AheadFrom: 4, AheadTo: 5}, "0201030405", HistoryReach.Encode, ParseHistoryReach}.fuzz(f)
}

func FuzzParseSnapshot(f *testing.F) {
	sample := Snapshot{Name: "s", Moment: 2, Root: 3, Path: "p", Made: time.Unix(0, 4), Files: 5, Bytes: 6, Uncopied: 7, Unfinished: true}
	parse := func(p []byte) (Snapshot, error) { return ParseSnapshot(SnapshotKey("s"), p) }
	codec[Snapshot]{sample, "0173020301700405060701", byPointer((*Snapshot).Encode), parse}.fuzz(f)
}

// A build that does not know such a record must read it as the deletion of an inode that never was.
func TestARecordCarriesItems(t *testing.T) {
	sample := BackupRecord{Ino: NoIno, Items: []Item{{PastStateKey(9, 8), []byte("v")}, {ItemHistory.Key(), []byte("w")}}}
	row := sample.Encode()
	if got, err := ParseBackupRecord(row); err != nil || !reflect.DeepEqual(got, sample) || !bytes.HasPrefix(row, []byte{2, 0}) {
		t.Errorf("%x parses as %+v, %v", row, got, err)
	}
}
