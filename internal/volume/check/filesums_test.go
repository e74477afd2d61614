package check_test

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestSumsThatCannotBeRight(t *testing.T) {
	f := newFixture(t, 0)
	f.archive()
	f.files = nil
	sumsOf := func(size uint64) digest.Sums {
		h := digest.NewHasher(0, size)
		if err := h.Add(f.Context(), size, nil); err != nil {
			t.Fatal(err)
		}
		return h.Sums()
	}
	changePart := func(x *tamper, end uint64, change func(*format.Part)) {
		p := must(format.ParsePart(x.first(format.PartKey(x.inos["/one"], x.inode("/one").DataVersion, 0, end))))
		change(&p)
		x.put(p.Key(x.inos["/one"]), p.Encode())
	}
	runInjections(t, f, []injection{
		{name: "state out of place", want: "do not fit their part", inject: func(x *tamper) {
			changePart(x, 4096, func(p *format.Part) { p.SumState = digest.NewHasher(0, 1).State() })
		}},
		{name: "sums too soon", want: "before its last part", inject: func(x *tamper) {
			changePart(x, 4096, func(p *format.Part) { p.Sums = sumsOf(1) })
		}},
		{name: "two sums", want: "has other sums", inject: func(x *tamper) {
			x.change("/one", func(in *format.Inode) { in.SetFixity(format.Fixity{Verified: time.Now(), Sums: sumsOf(1)}) })
			changePart(x, 10000, func(p *format.Part) { p.Sums = sumsOf(2) })
		}},
	})
}
