package tests

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"
)

// A register is something in the file system that holds one number. Zero is "absent".
type register struct {
	name  string
	read  func(path string) (int, error)
	write func(path string, value int) error
}

// registers cover what the kernel caches: attributes, names and pages.
var registers = []register{
	{"owner", func(path string) (int, error) {
		var st unix.Stat_t
		err := unix.Stat(path, &st)
		return int(st.Uid), err
	}, func(path string, v int) error { return os.Chown(path, v, -1) }},

	{"size", func(path string) (int, error) {
		var st unix.Stat_t
		err := unix.Stat(path, &st)
		return int(st.Size), err
	}, func(path string, v int) error { return os.Truncate(path, int64(v)) }},

	{"overwritten", readNumber, func(path string, v int) error { return writeNumber(path, v, 0) }},

	{"replaced", readNumber, func(path string, v int) error {
		fresh := fmt.Sprint(path, ".", v)
		if err := writeNumber(fresh, v, os.O_CREATE); err != nil {
			return err
		}
		return os.Rename(fresh, path)
	}},

	{"xattr", func(path string) (int, error) {
		buf := make([]byte, 20)
		n, err := unix.Getxattr(path, "user.n", buf)
		if err != nil {
			return 0, err
		}
		return strconv.Atoi(string(buf[:n]))
	}, func(path string, v int) error { return unix.Setxattr(path, "user.n", []byte(strconv.Itoa(v)), 0) }},
}

func readNumber(path string) (int, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(text))
}

func writeNumber(path string, v, flags int) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(f, "%09d", v)
	return errors.Join(err, f.Close())
}

// A step is one call on a register, or on the name that comes and goes.
type step struct {
	kind  string // read, write, create or remove
	value int
}

var fileSystemModel = porcupine.Model{
	Init: func() any { return 0 },
	Step: func(state, input, output any) (bool, any) {
		in, now, out := input.(step), state.(int), output.(int)
		switch in.kind {
		case "write":
			return true, in.value
		case "create": // out is whether the name was there
			return out == now, 1
		case "remove":
			return out == now, 0
		}
		return out == now, now
	},
}

// TestHistoriesAreLinearizable has two threads on each of three nodes work on
// the same few files at once.
func TestHistoriesAreLinearizable(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	nodes := []*node{c.mount("a"), c.mount("b"), c.mount("c")}
	for round := range scaled(2, 40) {
		dir := fmt.Sprint("round", round)
		c.must(os.Mkdir(nodes[0].path(dir), 0o755))
		for _, r := range registers {
			c.must(writeNumber(nodes[0].path(dir, r.name), 0, os.O_CREATE))
			c.must(r.write(nodes[0].path(dir, r.name), 0))
		}
		h := &histories{start: time.Now(), ops: map[string][]porcupine.Operation{}}
		var wg sync.WaitGroup
		for thread := range 2 * len(nodes) {
			wg.Go(func() {
				if err := h.run(nodes[thread%len(nodes)].path(dir), round, thread); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		for name, ops := range h.ops {
			if result := porcupine.CheckOperationsTimeout(fileSystemModel, ops, time.Minute); result != porcupine.Ok {
				t.Fatalf("round %d: the history of %q is %s: %+v", round, name, result, ops)
			}
		}
	}
}

type histories struct {
	start time.Time
	mu    sync.Mutex
	ops   map[string][]porcupine.Operation
}

func (h *histories) run(dir string, round, thread int) error {
	random := rand.New(rand.NewPCG(uint64(round), uint64(thread)))
	for i := range 400 {
		name, in, call := chooseStep(random, dir, 1+i*10+thread)
		began := time.Since(h.start)
		out, err := call()
		if err != nil {
			return fmt.Errorf("%s of %s: %w", in.kind, name, err)
		}
		op := porcupine.Operation{ClientId: thread, Input: in, Output: out, Call: int64(began), Return: int64(time.Since(h.start))}
		h.mu.Lock()
		h.ops[name] = append(h.ops[name], op)
		h.mu.Unlock()
	}
	return nil
}

func chooseStep(random *rand.Rand, dir string, value int) (name string, in step, call func() (int, error)) {
	which, roll := random.IntN(len(registers)+1), random.IntN(4)
	if which < len(registers) {
		r, path := registers[which], dir+"/"+registers[which].name
		if roll == 0 {
			return r.name, step{"write", value}, func() (int, error) { return 0, r.write(path, value) }
		}
		return r.name, step{kind: "read"}, func() (int, error) { return r.read(path) }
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
