package format

import (
	"testing"
	"time"
)

func FuzzParseUpkeep(f *testing.F) {
	sample := Upkeep{
		Repo: "cold", Scrub: Pass{Began: time.UnixMilli(1), After: sampleObject, Damaged: 2},
		Scrubbed: Pass{Began: time.UnixMilli(3), Ended: time.UnixMilli(4)}, Rebuild: Pass{Began: time.UnixMilli(5)}, Replace: []string{"3"},
		Failing: time.UnixMilli(6), Cause: "c",
	}
	parse := func(p []byte) (Upkeep, error) { return ParseUpkeep(sample.Key(), p) }
	const frozen = "04636f6c64" + "0100100102030405060708090a0b0c0d0e0f1002" + "03040000" + "05000000" + "010133" + "060163"
	released := sample
	sample.Since, sample.Marked, sample.Runs[JobGC] = time.UnixMilli(7), true, UpkeepRun{Ended: time.UnixMilli(8), Problem: "p"}
	const automatic = frozen + "0701" + "0000" + "080170" + "0000" + "0000"
	unlisted := sample
	sample.Listed = Listing{Began: time.UnixMilli(9), By: 10}
	c := codec[Upkeep]{sample, automatic + "090a", byPointer((*Upkeep).Encode), parse}
	c.keeps(f, unlisted, automatic)
	c.keeps(f, released, frozen)
	c.fuzz(f)
}
