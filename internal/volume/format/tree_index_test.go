package format

import (
	"encoding/hex"
	"testing"

	"github.com/scout-archive/scout/lsm"
)

func FuzzParseTreeTotals(f *testing.F) {
	level := EncodeLevelTotals(lsm.Totals{Segments: 1, Purgeable: 2, Blocks: 3, Items: 4, Tombstones: 5, DamagedRanges: 6})
	for want, got := range map[string][]byte{
		"010203040506": level, "800102": FreeTotals{Blocks: 128, Runs: 2}.Encode(),
		"08036b": LevelKey(lsm.List{Level: 3}, []byte("k")), "09036b": LevelKey(lsm.List{Level: 3, Purgeable: true}, []byte("k")),
		"00" + "0000000000000000" + "01" + "0000000000000000": FreeTotalsKey(Data).Bytes(),
		"00" + "0000000000000000" + "00" + "0000000000000007": LevelTotalsKey(7).Bytes(),
	} {
		if hex.EncodeToString(got) != want {
			f.Fatalf("got %x, want %s", got, want)
		}
	}
	f.Add(level)
	f.Fuzz(func(t *testing.T, p []byte) {
		if totals, err := ParseLevelTotals(p); err == nil {
			if again, err := ParseLevelTotals(EncodeLevelTotals(totals)); err != nil || again != totals {
				t.Fatalf("%+v comes back as %+v", totals, again)
			}
		}
		if totals, err := ParseFreeTotals(p); err == nil {
			if again, err := ParseFreeTotals(totals.Encode()); err != nil || again != totals {
				t.Fatalf("%+v comes back as %+v", totals, again)
			}
		}
	})
}
