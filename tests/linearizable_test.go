package tests

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"
)

// TestHistoriesAreLinearizable has two threads on each of three nodes work on
// the same few files at once.
func TestHistoriesAreLinearizable(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	nodes := []*node{c.mount("a"), c.mount("b"), c.mount("c")}
	for round := range scaled(2, 40) {
		checkHistories(nodes, round, registers)
	}
	// Only truncates and looks at the size, so that each look meets a truncate on its own node.
	for round := range scaled(1, 40) {
		checkHistories(nodes, 100+round, registers[1:2])
	}
}

// Meanwhile a fourth node lists, reads and releases the files, and every node changes their modes.
func TestHistoriesAreLinearizableWhileOthersAreBusy(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	nodes, busy := []*node{c.mount("a"), c.mount("b"), c.mount("c")}, c.mount("d")
	c.startAgent()
	for round := range scaled(1, 40) {
		dir := fmt.Sprint("round", round)
		stop := busy.keepBusy(dir)
		var done atomic.Bool
		var chmods sync.WaitGroup
		chmods.Go(func() {
			for i := 0; !done.Load(); i++ {
				// It fails until the files are made.
				_ = os.Chmod(nodes[i%len(nodes)].path(dir, registers[i%len(registers)].name), 0o600|os.FileMode(i%8))
				time.Sleep(time.Millisecond)
			}
		})
		checkHistories(nodes, round, registers)
		done.Store(true)
		chmods.Wait()
		stop()
	}
}

func checkHistories(nodes []*node, round int, registers []register) {
	c, dir := nodes[0].c, fmt.Sprint("round", round)
	c.must(os.Mkdir(nodes[0].path(dir), 0o755))
	for _, r := range registers {
		r.prepare(nodes[0], dir)
	}
	h := &histories{start: time.Now(), registers: registers, ops: map[string][]porcupine.Operation{}}
	var threads []func() error
	for thread := range 2 * len(nodes) {
		n := nodes[thread%len(nodes)]
		var files []registerFile
		for _, r := range registers {
			f, done := r.open(n, dir)
			defer done()
			files = append(files, f)
		}
		threads = append(threads, func() error { return h.run(n.path(dir), files, round, thread) })
	}
	c.together(threads...)
	h.check(c.t, round)
}

func (h *histories) check(t testing.TB, round int) {
	for name, ops := range h.ops {
		if result := porcupine.CheckOperationsTimeout(fileSystemModel, ops, time.Minute); result != porcupine.Ok {
			slices.SortFunc(ops, func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
			t.Errorf("round %d: the history of %q is %s: %+v", round, name, result, ops)
		}
	}
}

type histories struct {
	start     time.Time
	registers []register
	mu        sync.Mutex
	ops       map[string][]porcupine.Operation
}

func (h *histories) run(dir string, files []registerFile, round, thread int) error {
	random := rand.New(rand.NewPCG(uint64(round), uint64(thread)))
	for i := range 400 {
		name, in, call := h.chooseStep(random, dir, files, 1+i*10+thread)
		if err := h.record(thread, name, in, call); err != nil {
			return err
		}
	}
	return nil
}

// record makes a call, and adds it to the history of a name.
func (h *histories) record(thread int, name string, in step, call func() (int, error)) error {
	began := time.Since(h.start)
	out, err := call()
	if err != nil {
		return fmt.Errorf("%s of %s: %w", in.kind, name, err)
	}
	op := porcupine.Operation{ClientId: thread, Input: in, Output: out, Call: int64(began), Return: int64(time.Since(h.start))}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops[name] = append(h.ops[name], withReturn(op)...)
	return nil
}

func (h *histories) chooseStep(random *rand.Rand, dir string, files []registerFile, value int) (name string, in step, call func() (int, error)) {
	which, roll := random.IntN(len(files)+1), random.IntN(4)
	if which < len(files) {
		r, f := h.registers[which], files[which]
		if roll != 0 {
			way := random.IntN(len(r.reads) + len(r.unasked))
			if way >= len(r.reads) {
				return r.name, step{kind: "unasked", way: way}, func() (int, error) { return r.unasked[way-len(r.reads)](f) }
			}
			return r.name, step{kind: "read", way: way}, func() (int, error) { return r.reads[way](f) }
		}
		in = step{kind: "write", way: random.IntN(len(r.writes)), value: value}
		if r.adds {
			in.kind = "add"
		}
		return r.name, in, func() (int, error) { return 0, r.writes[in.way](f, value) }
	}
	path := dir + "/name"
	switch roll {
	case 0:
		return "name", step{kind: "create"}, func() (int, error) {
			return wasThere(writeNumber(path, 0, os.O_CREATE|os.O_EXCL), os.ErrExist, 1)
		}
	case 1:
		return "name", step{kind: "remove"}, func() (int, error) { return wasThere(unix.Unlink(path), os.ErrNotExist, 0) }
	}
	return "name", step{kind: "read"}, func() (int, error) { return wasThere(unix.Access(path, unix.F_OK), os.ErrNotExist, 0) }
}

// wasThere returns meaning if a call failed as expected, and the opposite if it succeeded.
func wasThere(err, expected error, meaning int) (int, error) {
	if errors.Is(err, expected) {
		return meaning, nil
	}
	return 1 - meaning, err
}
