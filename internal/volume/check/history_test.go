package check_test

import (
	"testing"

	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestFaultsInTheHistory(t *testing.T) {
	firstName := func(x *tamper) (format.Key, format.PastName) {
		k, value := x.first(format.Key{Zone: format.ZoneHistory, ID: uint64(root), Type: format.TypePastName})
		return k, must(format.ParsePastName(k, value))
	}
	wantDoubt := func(want bool) func(*fixture, *testvol.Node) {
		return func(f *fixture, n *testvol.Node) {
			born := must(n.Stat(f.Context(), f.inos["/one"])).Btime
			if m := must(n.Catalog.History.At(f.Context(), born)); (m.Doubt != nil) != want {
				f.Errorf("the moment is %+v", m)
			}
		}
	}
	runInjections(t, newFixture(t, 0), []injection{
		{name: "no past name", want: "is missing from the history", after: wantDoubt(false), inject: func(x *tamper) {
			k, _ := firstName(x)
			x.drop(k)
		}},
		{name: "no past state", want: "its own history lacks", after: wantDoubt(true), inject: func(x *tamper) {
			_, name := firstName(x)
			x.drop(format.PastStateKey(name.Ino, name.Until))
		}},
	})
}
