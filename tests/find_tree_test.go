package tests

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	treeOwner, treeGuest, treeGroup = 1234, 1235, 2000
	oneDay                          = 24 * time.Hour
)

// A randomTree is made through one mount, with a little of all that find and du tell apart.
type randomTree struct {
	*node
	*rand.Rand
	dirs, files []string
}

func oneOf[T any](r *rand.Rand, values ...T) T { return values[r.IntN(len(values))] }

// growTree makes the folder t. Its plain files are many enough that rare ones are found by index.
func growTree(n *node, seed uint64, size int) *randomTree {
	t := &randomTree{node: n, Rand: rand.New(rand.NewPCG(seed, 1)), dirs: []string{"t"}}
	n.c.must(os.MkdirAll(n.path("t", "plain"), 0o755))
	for i := range 6 * size {
		n.write(fmt.Sprint("t/plain/", i), "")
	}
	for i := range size {
		odd := oneOf(t.Rand, "a", "B", ".x", "é", "\xff\xfe", "two words", "new\nline", "[x]", "*", `back\slash`)
		t.add(path.Join(oneOf(t.Rand, t.dirs...), fmt.Sprint(odd, i, oneOf(t.Rand, "", ".dat", ".é"))))
	}
	for _, name := range slices.Concat(t.files, t.dirs[1:]) {
		t.dress(name)
	}
	return t
}

func (t *randomTree) add(name string) {
	switch kind := t.IntN(20); {
	case kind < 4:
		t.c.must(os.Mkdir(t.path(name), 0o755))
		t.dirs = append(t.dirs, name)
	case kind < 7 && len(t.files) > 0:
		t.c.must(os.Link(t.path(oneOf(t.Rand, t.files...)), t.path(name)))
	case kind == 7:
		t.c.must(os.Symlink(oneOf(t.Rand, "..", "nowhere"), t.path(name)))
	case kind == 8:
		t.c.must(unix.Mkfifo(t.path(name), 0o644))
	default:
		t.write(name, strings.Repeat("x", oneOf(t.Rand, 0, 1, 1024, 1025, 4096, 16<<10, 16<<10+1, 70000)))
		if t.IntN(3) == 0 {
			t.c.must(os.Truncate(t.path(name), oneOf[int64](t.Rand, 1<<20, 9<<20, 10<<20, 1<<30)+t.Int64N(3)-1))
		}
		t.files = append(t.files, name)
	}
}

func (t *randomTree) dress(name string) {
	if t.IntN(4) == 0 {
		t.c.must(os.Chown(t.path(name), oneOf(t.Rand, 0, treeOwner, treeGuest), oneOf(t.Rand, 0, treeGroup)))
	}
	if t.IntN(4) == 0 {
		t.c.must(syscall.Chmod(t.path(name), oneOf[uint32](t.Rand, 0o700, 0o750, 0o744, 0o711, 0o055, 0o754)))
	}
	if t.IntN(12) == 0 {
		t.c.sh(`setfacl -m "u:$1" "$2"`, fmt.Sprint(treeGuest, ":", oneOf(t.Rand, "rx", "r", "-")), t.path(name))
	}
	if t.IntN(3) == 0 { // Ages keep clear of every edge, since the two commands do not run at the same moment.
		age := oneOf(t.Rand, -2*oneDay, 0, oneDay, 6*oneDay, 7*oneDay, 8*oneDay, 30000*oneDay) + oneOf(t.Rand, time.Hour, 23*time.Hour)
		t.c.must(os.Chtimes(t.path(name), time.Time{}, time.Now().Add(-age)))
	}
}
