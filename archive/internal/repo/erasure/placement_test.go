package erasure

import (
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
)

// The catalogue reads a placement's bytes to group the objects that have one margin.
func TestADamageKindDependsOnTheComponentsAlone(t *testing.T) {
	kind := func(change func(*placement), bad ...uint8) uint64 {
		p := placement{codec: codecCauchy, data: 4, parity: 2, cell: 4064, root: "/r/{block}", sub: "."}
		change(&p)
		return (&format.Object{Placement: p.encode(), Bad: bad}).DamageKind()
	}
	same := kind(func(*placement) {}, 1)
	if kind(func(p *placement) { p.size, p.attempt, p.sub = 9, newToken(), "17" }, 1) != same {
		t.Error("objects in the same components are of two kinds")
	}
	for name, other := range map[string]uint64{
		"bad piece":   kind(func(*placement) {}, 2),
		"data":        kind(func(p *placement) { p.data++ }, 1),
		"parity":      kind(func(p *placement) { p.parity++ }, 1),
		"first block": kind(func(p *placement) { p.first++ }, 1),
		"pod":         kind(func(p *placement) { p.pod++ }, 1),
		"cap":         kind(func(p *placement) { p.cap++ }, 1),
		"set":         kind(func(p *placement) { p.set[7]++ }, 1),
	} {
		if other == same {
			t.Error("the kind is the same with another", name)
		}
	}
}
