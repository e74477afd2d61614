package cli

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/sys/units"
)

func TestTablesAlignWideAndColouredCells(t *testing.T) {
	coloured = true
	defer func() { coloured = false }()
	table := NewTable(Column{Title: "NAME"}, Column{Title: "SIZE", AlignRight: true}, Column{Title: "PATH", Shrinkable: true}).AddTitles()
	table.Add("実験データ", "1K", "projects/alpha/run7/結果ファイル.dat")
	table.Add(Red.Of("e\u0301"), "1023.9M", "")
	want := `NAME           SIZE  PATH
実験データ       1K  proje...ファイル.dat
` + "e\u0301" + `           1023.9M`
	if got := uncoloured(strings.Join(table.Fit(41).Take(), "\n")); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	table.Add("a", "2K", "b")
	if got := table.Take(); len(got) != 1 || got[0] != "a                2K  b" {
		t.Errorf("the next part is %q", got)
	}
}

func FuzzNothingIsWiderThanAsked(f *testing.F) {
	for width := range uint8(14) {
		f.Add("結果ファイル and a tail", width)
	}
	f.Fuzz(func(t *testing.T, name string, width uint8) {
		name = Quote(name)
		for _, got := range []string{clip(name, int(width)), clipMiddle(name, int(width))} {
			if Width(got) > int(width) || Width(name) <= int(width) && got != name {
				t.Errorf("%q in %d columns is %q", name, width, got)
			}
		}
	})
}

func TestFiguresAreWrittenAsTheyAreRead(t *testing.T) {
	for _, text := range []string{"0s", "350ms", "4.2s", "45s", "1m", "3m20s", "2h5m", "7d", "3d4h"} {
		d, err := units.ParseDuration(text)
		if got := FormatDuration(d + time.Microsecond); err != nil || got != text {
			t.Errorf("%s is written %s, %v", text, got, err)
		}
	}
	if got := FormatDuration(-time.Hour) + " " + Bytes(uint64(math.MaxUint64)) + " " + Bytes(-2048); got != "0s 8E -2K" {
		t.Errorf("the extremes are written %s", got)
	}
}
