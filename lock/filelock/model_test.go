package filelock

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// The model records each byte apart. Its last cell stands for the rest of the file.
const cells = 10

type holding struct {
	space
	owner Owner
}

type model struct {
	held  map[holding][cells]Type
	waits map[int]Lock
}

func span(l Lock) (first, last uint64) {
	if l.Flock {
		return 0, cells - 1
	}
	return l.Start, min(l.End, cells-1)
}

func (m *model) blockers(l Lock) (owners []Owner) {
	first, last := span(l)
	for h, types := range m.held {
		for _, held := range types[first : last+1] {
			clash := held != Unlock && l.Type != Unlock && (held == Exclusive || l.Type == Exclusive)
			if clash && h.space == l.space() && h.owner != l.Owner {
				owners = append(owners, h.owner)
			}
		}
	}
	return owners
}

func (m *model) set(l Lock) bool {
	h := holding{l.space(), l.Owner}
	if l.Flock {
		delete(m.held, h)
	}
	if len(m.blockers(l)) > 0 {
		return false
	}
	types := m.held[h]
	for i, last := span(l); i <= last; i++ {
		types[i] = l.Type
	}
	m.held[h] = types
	if types == [cells]Type{} {
		delete(m.held, h)
	}
	return true
}

func (m *model) deadlocks(l Lock) bool {
	reached := m.blockers(l)
	for range len(m.waits) {
		for _, w := range m.waits {
			if !w.Flock && slices.Contains(reached, w.Owner) {
				reached = append(reached, m.blockers(w)...)
			}
		}
	}
	return !l.Flock && slices.Contains(reached, l.Owner)
}

// locks returns the fewest locks that describe the model.
func (m *model) locks() map[Lock]int {
	locks := map[Lock]int{}
	for h, types := range m.held {
		for start, end := uint64(0), uint64(0); start < cells; start = end + 1 {
			for end = start; end+1 < cells && types[end+1] == types[start]; {
				end++
			}
			if types[start] != Unlock {
				locks[Lock{Ino: h.ino, Flock: h.flock, Owner: h.owner, Type: types[start], Start: start, End: toEnd(end), PID: pid(h.owner)}]++
			}
		}
	}
	return locks
}

func toEnd(cell uint64) uint64 {
	if cell == cells-1 {
		return math.MaxUint64
	}
	return cell
}

func pid(o Owner) uint32 { return uint32(o.Node*10 + o.ID) }

func randomLock(r *rand.Rand) Lock {
	a, b, o := r.Uint64N(cells), r.Uint64N(cells), Owner{r.Uint64N(2), r.Uint64N(2)}
	return Lock{Ino: r.Uint64N(2), Flock: r.IntN(4) == 0, Owner: o, Type: Type(r.IntN(3)), Start: min(a, b), End: toEnd(max(a, b)), PID: pid(o)}
}

// trial runs a table beside the model.
type trial struct {
	*testing.T
	table     Table
	model     model
	done      map[int]func()
	deadlocks int
}

func (t *trial) set(l Lock) {
	blocker, found := t.table.Conflict(l)
	owners := t.model.blockers(l)
	if found != (len(owners) > 0) || found && (!slices.Contains(owners, blocker.Owner) || t.model.locks()[blocker] != 1) {
		t.Fatalf("Conflict(%+v) = %+v, %v; the model blames %v", l, blocker, found, owners)
	}
	if got, want := t.table.Set(l), t.model.set(l); got != want {
		t.Fatalf("Set(%+v) = %v", l, got)
	}
	if _, want := t.model.held[holding{l.space(), l.Owner}]; t.table.Holds(l.Ino, l.Flock, l.Owner) != want {
		t.Fatalf("after %+v, Holds is not %v", l, want)
	}
}

// wait ends the wait in a slot, if any, and starts another there.
func (t *trial) wait(slot int, l Lock) {
	if done := t.done[slot]; done != nil {
		done()
		delete(t.model.waits, slot)
	}
	done, deadlock := t.table.Wait(l)
	if deadlock != t.model.deadlocks(l) {
		t.Fatalf("Wait(%+v) reports deadlock %v, with %+v", l, deadlock, t.model)
	}
	t.done[slot] = done
	if deadlock {
		t.deadlocks++
	} else {
		t.model.waits[slot] = l
	}
}

func (t *trial) drop(node uint64) {
	t.table.DropNode(node)
	maps.DeleteFunc(t.model.held, func(h holding, _ [cells]Type) bool { return h.owner.Node == node })
	maps.DeleteFunc(t.model.waits, func(_ int, l Lock) bool { return l.Owner.Node == node })
}

func TestAgainstModel(test *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	t := &trial{T: test, model: model{map[holding][cells]Type{}, map[int]Lock{}}, done: map[int]func(){}}
	for step := range 10000 {
		switch n := r.IntN(100); {
		case n == 0:
			t.drop(r.Uint64N(2))
		case n < 35:
			t.wait(r.IntN(5), randomLock(r))
		default:
			t.set(randomLock(r))
		}
		got := map[Lock]int{}
		for l := range t.table.All() {
			got[l]++
		}
		if want := t.model.locks(); !maps.Equal(got, want) {
			t.Fatalf("step %d: the table has %v, the model %v", step, got, want)
		}
	}
	if t.deadlocks < 100 {
		t.Errorf("only %d deadlocks arose", t.deadlocks)
	}
	for _, done := range t.done {
		done()
	}
	for _, l := range slices.Collect(t.table.All()) {
		l.Type = Unlock
		t.set(l)
	}
	if len(t.table.held)+len(t.table.waiting) != 0 {
		t.Errorf("an idle table keeps %+v", t.table)
	}
}

func TestLongCycle(t *testing.T) {
	const owners = 50
	var table Table
	lock := func(owner, ino uint64) Lock {
		return Lock{Ino: ino % owners, Owner: Owner{Node: owner}, Type: Exclusive}
	}
	for i := range uint64(owners) {
		table.Set(lock(i, i))
	}
	for i := range uint64(owners) {
		if _, deadlock := table.Wait(lock(i, i+1)); deadlock != (i == owners-1) {
			t.Fatalf("waiter %d: deadlock is %v", i, deadlock)
		}
	}
}

func TestEmptyRangeChangesNothing(t *testing.T) {
	var table Table
	held := Lock{Type: Shared, End: 9}
	table.Set(held)
	if !table.Set(Lock{Type: Exclusive, Start: 5, End: 4}) || !slices.Equal(slices.Collect(table.All()), []Lock{held}) {
		t.Fatalf("the table has %v", slices.Collect(table.All()))
	}
}
