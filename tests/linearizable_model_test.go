package tests

import (
	"slices"
	"testing"

	"github.com/anishathalye/porcupine"
)

// A step is one call on a register, or on the name that comes and goes.
type step struct {
	kind  string // read, unasked, write, add, extend, returned, create or remove
	way   int    // which of the register's, for the message of a failure
	value int    // differs for each write, add and extend
}

// A version is what one step has left in a register.
type version struct{ by, number int }

// fileSystemModel's state is a register's versions, from the newest whose call has returned to the newest of all.
//
// A read gives the last. One that asks nothing may give any: another node hears of a size
// before the call that set it returns, but not at the moment at which it is set.
var fileSystemModel = porcupine.Model{
	Init:  func() any { return []version{{}} },
	Equal: func(a, b any) bool { return slices.Equal(a.([]version), b.([]version)) },
	Step: func(state, input, output any) (bool, any) {
		in, versions, out := input.(step), slices.Clip(state.([]version)), output.(int)
		now := versions[len(versions)-1].number
		switch in.kind {
		case "write":
			return true, append(versions, version{in.value, in.value})
		case "add":
			return true, append(versions, version{in.value, now + 1})
		case "extend": // a write that makes the file at least so long
			if in.value > now {
				versions = append(versions, version{in.value, in.value})
			}
			return true, versions
		case "returned":
			at := slices.IndexFunc(versions, func(v version) bool { return v.by == in.value })
			return true, versions[max(at, 0):]
		case "unasked":
			return slices.ContainsFunc(versions, func(v version) bool { return v.number == out }), versions
		case "create": // out is whether the name was there
			return out == now, []version{{number: 1}}
		case "remove":
			return out == now, []version{{}}
		}
		return out == now, versions
	},
}

// withReturn returns an operation, and after a write, an add or an extend the step that marks its return.
func withReturn(op porcupine.Operation) []porcupine.Operation {
	in := op.Input.(step)
	if in.kind != "write" && in.kind != "add" && in.kind != "extend" {
		return one(op)
	}
	end := op
	end.Input, end.Call, end.Return = step{kind: "returned", value: in.value}, op.Return+1, op.Return+1
	return []porcupine.Operation{op, end}
}

func TestTheModelLetsOnlyUnaskedReadsLagAndOnlyUntilTheReturn(t *testing.T) {
	for _, c := range []struct {
		kind  string
		at    int64
		out   int
		legal bool
	}{
		{"read", 50, 7, true}, {"read", 50, 0, false},
		{"unasked", 50, 7, true}, {"unasked", 50, 0, true}, {"unasked", 50, 3, false},
		{"unasked", 110, 7, true}, {"unasked", 110, 0, false},
	} {
		history := append(withReturn(porcupine.Operation{Input: step{kind: "write", value: 7}, Output: 0, Call: 0, Return: 100}),
			porcupine.Operation{ClientId: 1, Input: step{kind: "read"}, Output: 7, Call: 10, Return: 20},
			porcupine.Operation{ClientId: 2, Input: step{kind: c.kind}, Output: c.out, Call: c.at, Return: c.at + 5})
		if got := porcupine.CheckOperations(fileSystemModel, history); got != c.legal {
			t.Errorf("%s of %d at %d: legal is %v, want %v", c.kind, c.out, c.at, got, c.legal)
		}
	}
}
