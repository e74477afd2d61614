package format

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/config/coolness"
)

var sampleObject = ObjectID{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}

func FuzzParseObject(f *testing.F) {
	sample := Object{ID: sampleObject, Repo: "cold", Writer: 3, Placement: []byte("E"), Size: 5, Degraded: true, Image: sampleObject, Dropped: 6, Held: true, Bad: []uint8{7}}
	released := sample
	sample.Checked, sample.Successors = time.Unix(0, 8), []ObjectID{sampleObject}
	parse := func(p []byte) (Object, error) {
		o, err := ParseObject(sampleObject.Key(), p)
		o.Placement = append([]byte{}, o.Placement...)
		return o, err
	}
	const frozen = "100102030405060708090a0b0c0d0e0f1004636f6c640301450501" + "00100102030405060708090a0b0c0d0e0f1006010107"
	const checked = frozen + "08" + "01100102030405060708090a0b0c0d0e0f10"
	unindexed := sample
	sample.Indexed, sample.Live = true, LiveShare{Entries: 2, Bytes: 3, Measured: 4}
	c := codec[Object]{sample, checked + "01020304", byPointer((*Object).Encode), parse}
	c.keeps(f, released, frozen)
	c.keeps(f, unindexed, checked)
	c.fuzz(f)
}

func FuzzParseTotalsShare(f *testing.F) {
	parse := func(p []byte) (TotalsShare, error) { return ParseTotalsShare(TotalsItem(5).RepoKey("r"), p) }
	codec[TotalsShare]{TotalsShare{"r", ObjectTotals{1, 2, -1, 3, 4, 5}}, "0172" + "02040106080a", TotalsShare.Encode, parse}.fuzz(f)
}

func FuzzParseIndexProgress(f *testing.F) {
	const frozen = "1a" + "02" + "0102030405060708" + "01" + "0000000000000000" + "0000000000000000"
	codec[IndexProgress]{IndexProgress{sampleObject.Key()}, frozen, IndexProgress.Encode, ParseIndexProgress}.fuzz(f)
}

func FuzzParseRef(f *testing.F) {
	sample := Ref{Entry: 7, Ino: 2, Version: 3, Bytes: 4}
	parse := func(p []byte) (Ref, error) { return ParseRef(sampleObject.RefKey(7, 2), p) }
	codec[Ref]{sample, "0304", byPointer((*Ref).Encode), parse}.fuzz(f)
}

func samplePart() Part {
	return Part{
		Version: 2, Slot: 1, Repo: "cold", Start: 4096, End: 20000, Last: true,
		Object: sampleObject, Entry: 7, At: 9, Runs: []Run{{8192, 4096}, {16384, 3616}}, Origin: Label{5, 6},
	}
}

func FuzzParsePart(f *testing.F) {
	sample := samplePart()
	parse := func(p []byte) (Part, error) { return ParsePart(sample.Key(1), p) }
	const frozen = "04636f6c648020a09c0101100102030405060708090a0b0c0d0e0f10070902802080208020a01c0506"
	summed := sample
	summed.Sums, summed.SumState = sampleSums, "s"
	c := codec[Part]{summed, frozen + frozenSums + "0173", byPointer((*Part).Encode), parse}
	c.keeps(f, sample, frozen)
	c.fuzz(f)
}

func TestPartsThatBreakTheRules(t *testing.T) {
	for name, spoil := range map[string]func(*Part){
		"ragged start":       func(p *Part) { p.Start++ },
		"ragged middle part": func(p *Part) { p.Last = false },
		"ragged inner run":   func(p *Part) { p.Runs[0].Length-- },
		"overlapping runs":   func(p *Part) { p.Runs[0].Length *= 3 },
		"run past the end":   func(p *Part) { p.Runs[1].Length = 1 << 63 },
		"run before start":   func(p *Part) { p.Runs[0].Offset = 0 },
		"nothing covered":    func(p *Part) { p.End, p.Runs = p.Start, nil },
	} {
		p := samplePart()
		spoil(&p)
		if p.Valid() {
			t.Error(name, "is accepted")
		}
	}
	if largest := PartKey(1, 2, 0, MaxFileSize); !largest.Less(PartKey(1, 2, 1, 0)) {
		t.Error("the parts of the largest file run into the next slot")
	}
}

func FuzzParseRepoUse(f *testing.F) {
	codec[RepoUsage]{RepoUsage{"cold", 2, 3}, "04636f6c640203", RepoUsage.Encode, ParseRepoUsage}.fuzz(f)
}

func FuzzParseNumber(f *testing.F) { codec[uint64]{300, "ac02", EncodeNumber, ParseNumber}.fuzz(f) }

func FuzzParseAgentCursor(f *testing.F) {
	sample := AgentCursor{Position{1, 2}, 3, true}
	if got, err := ParsePosition(sample.Encode()); err != nil || got != sample.Position {
		f.Errorf("as a Position it reads %v, %v", got, err)
	}
	codec[AgentCursor]{sample, "01020301", AgentCursor.Encode, ParseAgentCursor}.fuzz(f)
}

func TestACursorOfTheFirstReleaseIsNotCounted(t *testing.T) {
	if got, err := ParseAgentCursor([]byte{1, 2, 3}); err != nil || got != (AgentCursor{Position{1, 2}, 3, false}) {
		t.Errorf("it reads %v, %v", got, err)
	}
}

func FuzzParseUnmatchedTotal(f *testing.F) {
	codec[UnmatchedTotal]{UnmatchedTotal{2, 300}, "02ac02", UnmatchedTotal.Encode, ParseUnmatchedTotal}.fuzz(f)
}

func FuzzParseTask(f *testing.F) {
	sample := Task{Ino: 9, Due: time.UnixMilli(1), Stamp: 2, Version: 3, Since: time.UnixMilli(4), Tries: 5, Cause: "c", Large: true}
	parse := func(p []byte) (Task, error) { return ParseTask(TaskKey(9), p) }
	codec[Task]{sample, "010203040501630100", byPointer((*Task).Encode), parse}.fuzz(f)
}

func FuzzParseTrashed(f *testing.F) {
	sample := Trashed{Version: 2, At: 3, Size: 4, Mtime: time.Unix(5, 6), Hidden: true, Mode: 7, UID: 8, GID: 9, Parent: 10, Name: "a"}
	parse := func(p []byte) (Trashed, error) { return ParseTrashed(TrashKey(1, 2), p) }
	codec[Trashed]{sample, "03040a0c010708090a0161", byPointer((*Trashed).Encode), parse}.fuzz(f)
}

func FuzzParseOwner(f *testing.F) {
	sample := ArchiveOwner{Epoch: 2, Archive: sampleObject, Drill: true, IncompleteBefore: time.UnixMilli(5)}
	released := sample
	sample.Gap = RecoveryGap{Base: 6, Finished: 7}
	const frozen = "02100102030405060708090a0b0c0d0e0f10010005"
	c := codec[ArchiveOwner]{sample, frozen + "0607", byPointer((*ArchiveOwner).Encode), ParseArchiveOwner}
	c.keeps(f, released, frozen)
	c.fuzz(f)
}

func FuzzParseHeat(f *testing.F) {
	sample := Heat{coolness.History{Opens: 1, Visits: 2, First: 3, Last: 4, Busy: 5}, coolness.Rank{Class: 6, At: time.UnixMilli(7)}}
	codec[Heat]{sample, "01020304050607", byPointer((*Heat).Encode), ParseHeat}.fuzz(f)
}
