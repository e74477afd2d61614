package check_test

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

func TestTraitsAndArrivals(t *testing.T) {
	f := newFixture(t, 0)
	one := f.inos["/one"]
	runInjections(t, f, []injection{
		{name: "trait missing", want: `"/one" … missing from the index of traits`, inject: func(x *tamper) { x.drop(format.TraitXattrs.Key(0, one)) }},
		{name: "wrong value", want: `"/one" … traits has a stray entry`, inject: func(x *tamper) { x.put(format.TraitSize.Key(30, one), nil) }},
		{name: "trait of no inode", want: "traits has a stray entry", inject: func(x *tamper) { x.put(format.TraitGuarded.Key(0, 99), nil) }},
		{name: "mtime strays unnoted", want: "metadata index is missing or wrong", inject: func(x *tamper) {
			x.change("/one", func(in *format.Inode) { in.Mtime = time.Unix(1, 0) })
		}},
		{name: "stray arrival", want: "can be released has a stray entry", inject: func(x *tamper) { x.put(format.ReleasableKey(5, one), nil) }},
	})
}
