package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// pair starts a volume with two mounts.
func pair(t *testing.T) (c *cluster, a, b *node) {
	c = newCluster(t, clusterOptions{})
	return c, c.mount("a"), c.mount("b")
}

// open opens a file in the node's mount until the test ends.
func (n *node) open(name string, flags int) *os.File {
	n.c.t.Helper()
	f, err := os.OpenFile(n.path(name), flags, 0o644)
	n.c.must(err)
	n.c.t.Cleanup(func() { f.Close() })
	return f
}

// together runs functions at once, and fails the test if any does.
func (c *cluster) together(work ...func() error) {
	c.t.Helper()
	var wg sync.WaitGroup
	errs := make([]error, len(work))
	for i, fn := range work {
		wg.Go(func() { errs[i] = fn() })
	}
	wg.Wait()
	c.must(errors.Join(errs...))
}

func repeat(times int, fn func(i int) error) func() error {
	return func() error {
		for i := range times {
			if err := fn(i); err != nil {
				return err
			}
		}
		return nil
	}
}

func TestAppendsFromTwoNodesAreAllThereWhole(t *testing.T) {
	c, a, b := pair(t)
	files := []*os.File{a.open("log", os.O_WRONLY|os.O_APPEND|os.O_CREATE), b.open("log", os.O_WRONLY|os.O_APPEND)}
	line := func(phase string, side, i int) string {
		return fmt.Sprintln(phase, side, i, strings.Repeat("x", i*37%9000))
	}
	write := func(phase string, side, i int) error {
		_, err := files[side].WriteString(line(phase, side, i))
		return err
	}
	const turns, lines = 50, 500
	c.together(repeat(turns, func(i int) error { return write("turn", i%2, i) }))
	c.together(repeat(lines, func(i int) error { return write("race", 0, i) }), repeat(lines, func(i int) error { return write("race", 1, i) }))

	text, err := os.ReadFile(a.path("log"))
	c.must(err)
	got, next := slices.Collect(strings.Lines(string(text))), [2]int{}
	if len(got) != turns+2*lines {
		t.Fatalf("%d lines, want %d", len(got), turns+2*lines)
	}
	for i, l := range got {
		switch {
		case i < turns && l == line("turn", i%2, i):
		case i >= turns && l == line("race", 0, next[0]):
			next[0]++
		case i >= turns && l == line("race", 1, next[1]):
			next[1]++
		default:
			t.Fatalf("line %d is torn or out of place: %.40q", i, l)
		}
	}
}

func TestGrowthIsSeenThroughAnOldDescriptor(t *testing.T) {
	c, a, b := pair(t)
	a.write("f", "start")
	want := "start"
	writer, reader := a.open("f", os.O_WRONLY|os.O_APPEND), b.open("f", os.O_RDONLY)
	for i := range 40 {
		// Alternate which call comes first: either could hide a stale cache from the other.
		if info, err := reader.Stat(); i%2 == 0 && (err != nil || info.Size() != int64(len(want))) {
			t.Fatalf("round %d: %v, %v; want size %d", i, info, err, len(want))
		}
		more := strings.Repeat(string(rune('a'+i%26)), 1+i*211)
		if got, err := io.ReadAll(io.NewSectionReader(reader, 0, 1<<30)); err != nil || string(got) != want {
			t.Fatalf("round %d: read %d bytes, %v; want %d", i, len(got), err, len(want))
		}
		_, err := writer.WriteString(more)
		c.must(err)
		want += more
		if got, err := io.ReadAll(io.NewSectionReader(reader, 0, 1<<30)); i%2 == 0 && (err != nil || string(got) != want) {
			t.Fatalf("round %d: read %d bytes at once, %v; want %d", i, len(got), err, len(want))
		}
	}
}

func TestReplacingByRenameNeverShowsAGap(t *testing.T) {
	c, a, b := pair(t)
	version := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 5000+int(byte(i))) }
	a.write("f", string(version(0)))
	var done atomic.Bool
	read := func() error {
		for !done.Load() {
			got, err := os.ReadFile(b.path("f"))
			if err != nil || len(got) == 0 || !bytes.Equal(got, version(int(got[0]))) {
				return fmt.Errorf("read %d bytes that are no whole version: %w", len(got), err)
			}
			if _, err := os.Stat(b.path("f")); err != nil {
				return err
			}
		}
		return nil
	}
	c.together(read, read, func() error {
		defer done.Store(true)
		return repeat(scaled(400, 20000), func(i int) error {
			return errors.Join(os.WriteFile(a.path("next"), version(i), 0o644), os.Rename(a.path("next"), a.path("f")))
		})()
	})
}

func TestANameDeletedElsewhereCanBeMadeAgain(t *testing.T) {
	c, a, b := pair(t)
	for i := range 20 {
		a.write("f", "old")
		b.expect("f", "old")
		b.expect("f", "old") // now from the kernel's cache
		c.must(os.Remove(a.path("f")))
		if i%2 == 0 {
			c.must(os.Mkdir(b.path("f"), 0o755))
		} else {
			c.must(writeNumber(b.path("f"), i, os.O_CREATE|os.O_EXCL))
			a.expect("f", fmt.Sprintf("%09d", i))
		}
		c.must(os.Remove(a.path("f")))
	}
}

func TestCrossedRenamesMakeNoLoop(t *testing.T) {
	c, a, b := pair(t)
	for i := range scaled(60, 2000) {
		x, y := fmt.Sprint("x", i), fmt.Sprint("y", i)
		c.must(errors.Join(os.MkdirAll(a.path(x, "in"), 0o755), os.MkdirAll(b.path(y, "in"), 0o755)))
		// With descriptors in hand, neither kernel can see the other's move coming.
		intoY, intoX := a.open(y+"/in", os.O_RDONLY), b.open(x+"/in", os.O_RDONLY)
		var errs [2]error
		c.together(
			func() error { errs[0] = unix.Renameat(unix.AT_FDCWD, a.path(x), int(intoY.Fd()), x); return nil },
			func() error { errs[1] = unix.Renameat(unix.AT_FDCWD, b.path(y), int(intoX.Fd()), y); return nil },
		)
		c.must(errors.Join(intoY.Close(), intoX.Close()))
		innermost := a.path(x, "in", y, "in")
		if errs[0] == nil {
			innermost = b.path(y, "in", x, "in")
		}
		if _, err := os.Stat(innermost); err != nil || (errs[0] == nil) == (errs[1] == nil) {
			t.Fatalf("round %d: renames gave %v; stat gave %v", i, errs, err)
		}
	}
}

func (n *node) freeBytes() int64 {
	n.c.t.Helper()
	var st unix.Statfs_t
	n.c.must(unix.Statfs(n.dir, &st))
	return int64(st.Bfree) * st.Bsize
}

func TestAFileUnlinkedElsewhereLivesWhileOpen(t *testing.T) {
	for _, end := range []string{"close", "kill"} {
		t.Run(end, func(t *testing.T) {
			c, b, a := pair(t)
			empty, data := b.freeBytes(), bytes.Repeat([]byte("0123456789"), 1<<20)
			a.write("f", string(data))
			f := a.open("f", os.O_RDWR)
			c.must(os.Remove(b.path("f")))
			c.ctl("sync", b.dir)
			b.write("other", strings.Repeat("-", len(data))) // would take its blocks, were they free
			c.must(os.Remove(b.path("other")))

			_, err := f.WriteAt([]byte("new"), 0)
			c.must(errors.Join(err, f.Truncate(8<<20), f.Chmod(0o600), f.Sync()))
			got, err := io.ReadAll(f)
			info, statErr := f.Stat()
			c.must(errors.Join(err, statErr))
			if !bytes.Equal(got, append([]byte("new"), data[3:8<<20]...)) || info.Mode() != 0o600 {
				t.Fatalf("read %d bytes with mode %v", len(got), info.Mode())
			}
			if b.freeBytes() > empty-8<<20 {
				t.Fatal("the space came back while the file was open")
			}
			if end == "kill" {
				a.kill()
			}
			f.Close()
			c.eventually("the space to return", func() bool { return b.freeBytes() == empty })
		})
	}
}

func TestAWorkingDirectorySurvivesChangesElsewhere(t *testing.T) {
	c, a, b := pair(t)
	c.must(os.MkdirAll(a.path("top", "here"), 0o755))
	got := c.sh(`cd b/top/here
		for i in $(seq 20); do
			touch "$1/top/here/f$i" "$1/top/here/g"; ls >/dev/null; rm "$1/top/here/g"
			mkdir "$1/top/beside"; ls .. >/dev/null; mv "$1/top/beside" "$1/top/moved"; rmdir "$1/top/moved"
			chmod 7$((i % 8))5 "$1/top/here"; rmdir "$1/top/here" 2>/dev/null && exit 1
			env pwd -P
		done | sort -u; ls | wc -l`, a.dir)
	if want := b.path("top", "here") + "\n20\n"; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestADirectoryThatAnotherNodeMovedCanBeMovedOn(t *testing.T) {
	c, a, b := pair(t)
	for i := range scaled(6, 200) {
		top := fmt.Sprint(i)
		c.sh(`mkdir -p "$1"/{from/x/inner,via,to}; touch "$1/from/x/inner/f"`, a.path(top))
		c.sh(`cat "$1/from/x/inner/f"`, b.path(top))
		c.must(unix.Rename(a.path(top, "from/x"), a.path(top, "via/x")))
		end := []string{"to/x", "from/y"}[i%2] // the second locks the former parent
		c.must(unix.Rename(b.path(top, "via/x"), b.path(top, end)))
		c.sh(`cat "$1/inner/f"`, a.path(top, end))
	}
}

func TestAWorkingDirectorySurvivesTheLookupOfOneThatHadItsName(t *testing.T) {
	c, a, b := pair(t)
	for i, mover := range []*node{a, b} {
		top := fmt.Sprint(i)
		got := c.sh(`mkdir -p "$1"/{x/inner,away}; stat "$2/x/inner" >/dev/null
			mv "$1/x" "$1/away/x"; mkdir "$1/x"; cd "$2/x"; stat "$2/away/x" >/dev/null; env pwd -P`, mover.path(top), b.path(top))
		c.wantText(got, b.path(top, "x")+"\n")
	}
}

// A node repeats its notification for a new file after 20 ms, which must not hide the size from a reader.
func TestANewFileIsReadWholeAfterAnotherNodeHasWrittenIt(t *testing.T) {
	c, a, b := pair(t)
	for i := range scaled(60, 2000) {
		name := fmt.Sprint(i)
		f := b.open(name, os.O_RDONLY|os.O_CREATE)
		c.must(os.WriteFile(a.path(name), []byte("whole"), 0o644))
		time.Sleep(16*time.Millisecond + time.Duration(i%30)*150*time.Microsecond)
		if i%2 == 1 {
			f = b.open(name, os.O_RDONLY)
		}
		got, err := io.ReadAll(f)
		c.must(err)
		c.wantText(string(got), "whole")
	}
}

func TestListingsKeepUnchangedEntries(t *testing.T) {
	c, a, b := pair(t)
	const stable = 600
	c.together(repeat(stable, func(i int) error {
		return errors.Join(os.WriteFile(a.path(fmt.Sprint("stable", i)), nil, 0o644), os.WriteFile(a.path(fmt.Sprint("churn", i)), nil, 0o644))
	}))
	dir, seen := b.open(".", os.O_RDONLY), map[string]int{}
	for i := 0; ; i++ {
		names, err := dir.Readdirnames(5)
		if errors.Is(err, io.EOF) {
			break
		}
		c.must(err)
		for _, name := range names {
			seen[name]++
		}
		if i < stable/2 {
			c.must(os.Remove(a.path(fmt.Sprint("churn", i))))
			c.must(os.Rename(a.path(fmt.Sprint("churn", stable-1-i)), a.path(fmt.Sprint("moved", i))))
		}
	}
	for i := range stable {
		if name := fmt.Sprint("stable", i); seen[name] != 1 {
			t.Fatalf("%s was listed %d times", name, seen[name])
		}
	}
}

// Each node's unlink holds the directory in its kernel while it waits for the
// other to drop a name there, which needs that same directory.
func TestCrossedUnlinksDoNotDeadlock(t *testing.T) {
	c, a, b := pair(t)
	for round := range 5 {
		dir := fmt.Sprint("d", round)
		c.sh(`mkdir a/$1; touch a/$1/f{0..199}; ls -l a/$1 b/$1 a/$1 b/$1`, dir)
		remove := func(n *node, side int) func() error {
			return repeat(100, func(i int) error { return unix.Unlink(n.path(dir, fmt.Sprint("f", 2*i+side))) })
		}
		c.together(remove(a, 0), remove(b, 1))
		for i := range 400 {
			if _, err := os.Lstat([]*node{a, b}[i%2].path(dir, fmt.Sprint("f", i/2))); !errors.Is(err, os.ErrNotExist) {
				t.Fatalf("f%d after its unlink: %v", i/2, err)
			}
		}
	}
}

func TestTheKernelCachesWhileNothingChanges(t *testing.T) {
	c, _, b := pair(t)
	c.sh(`mkdir a/d; echo cached > a/d/f`)
	b.expect("d/f", "cached\n")
	// That asked for the names' locks without waiting. They arrive before the answer to this.
	c.must(lockers["flock"](b.open("d/f", os.O_RDONLY), true, false))
	b.expect("d/f", "cached\n")
	// Not an os.File, which Go would poll; and nothing starts a process while b is paused.
	fd, err := unix.Open(b.path("d", "f"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	c.must(err)
	defer unix.Close(fd)
	look := func() error {
		var st unix.Stat_t
		_, err := unix.Pread(fd, make([]byte, 7), 0)
		return errors.Join(err, unix.Stat(b.path("d", "f"), &st))
	}
	c.must(look())
	b.pause()
	defer b.resume()
	var answered atomic.Bool
	go func() { answered.Store(look() == nil) }()
	c.eventually("the kernel to answer for a paused daemon", answered.Load)
}

// These changes take no lock from the mount whose scoutd makes them.
func TestAMountSeesWhatScoutctlChangesThroughIt(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	c.sh(`cd a; mkdir -p d/e top; echo 1 > d/e/f; echo 2 > d/g; echo 3 > reserved; fallocate -n -l 1M reserved
		scoutctl archive -r .; rm -r d/e d/g`)
	b := c.mount("b")
	for name, change := range map[string]func(){
		"a restored file":      func() { c.ctl("trash", "restore", "a/d/g") },
		"a restored directory": func() { c.ctl("trash", "restore", "a/d/e/f") },
		"a released file":      func() { c.ctl("release", "a/reserved") },
		"a namespace's folder": func() { a.configure(c.repoConfig() + "[namespace.n]\npath = 'top/n'\n") },
	} {
		const look = `cd "$1"; stat -c '%n %h %b %y %z' d top reserved; ls d top`
		c.sh(`touch a/d a/top; chmod 644 a/reserved`) // a now has the write locks
		before := c.sh(look, a.dir)
		change()
		if here, there := c.sh(look, a.dir), c.sh(look, b.dir); here != there || here == before {
			t.Errorf("after %s, the mount went from\n%sto\n%sand another has\n%s", name, before, here, there)
		}
	}
}
