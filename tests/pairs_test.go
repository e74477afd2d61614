package tests

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// A workplace is a file in a directory, as one node sees it.
type workplace struct {
	dir, file string
	side      string // for names that only this node uses
}

func (w workplace) own(i int) string { return fmt.Sprint(w.dir, "/", w.side, i%3) }

func (w workplace) with(flags int, use func(*os.File) error) error {
	f, err := os.OpenFile(w.file, flags, 0)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

// kindsOfWork leave the file in its place, and at least a page long.
var kindsOfWork = map[string]func(w workplace, i int) error{
	"stat": func(w workplace, _ int) error { return unix.Stat(w.file, new(unix.Stat_t)) },
	"read": func(w workplace, _ int) error {
		_, err := os.ReadFile(w.file)
		return err
	},
	"seek": func(w workplace, _ int) error {
		return w.with(os.O_RDONLY, func(f *os.File) error {
			_, err := f.Seek(0, io.SeekEnd)
			return err
		})
	},
	"append": func(w workplace, _ int) error {
		return w.with(os.O_RDWR|os.O_APPEND, func(f *os.File) error {
			_, err := f.WriteString("more")
			return err
		})
	},
	"store": func(w workplace, i int) error {
		return w.with(os.O_RDWR, func(f *os.File) error {
			mapped, err := unix.Mmap(int(f.Fd()), 0, 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			if err == nil && raisesSIGBUS(func() { mapped[0] = byte(i) }) {
				err = errors.New("SIGBUS")
			}
			return errors.Join(err, unix.Munmap(mapped))
		})
	},
	"truncate": func(w workplace, i int) error { return os.Truncate(w.file, int64(5000+(i+1)%3*4000)) },
	"allocate": func(w workplace, i int) error {
		return w.with(os.O_WRONLY, func(f *os.File) error {
			return unix.Fallocate(int(f.Fd()), uint32(i%2*unix.FALLOC_FL_ZERO_RANGE), 100, 20000)
		})
	},
	"chmod": func(w workplace, i int) error { return os.Chmod(w.file, 0o600|os.FileMode(i%8)) },
	"link": func(w workplace, i int) error {
		return errors.Join(os.Link(w.file, w.own(i)), os.Rename(w.own(i), w.own(i+1)), os.Remove(w.own(i+1)))
	},
	"create": func(w workplace, i int) error {
		return errors.Join(os.WriteFile(w.own(i), nil, 0o644), os.Remove(w.own(i)))
	},
	"move a directory": func(w workplace, i int) error {
		away := w.dir + "-" + w.side
		return errors.Join(os.Mkdir(w.own(i), 0o755), unix.Rename(w.own(i), away), unix.Rmdir(away))
	},
	"list": func(w workplace, _ int) error {
		_, err := os.ReadDir(w.dir) // The kernel asks for each entry's attributes too.
		return err
	},
}

func TestPairsOfOperationsBothProgress(t *testing.T) {
	kinds := slices.Sorted(maps.Keys(kindsOfWork))
	for setting, prepare := range map[string]string{
		"in a large directory": fmt.Sprintf(`seq -f other%%g %d | xargs touch`, scaled(1000, 20000)),
		"on an offline file":   `scoutctl archive -r .; scoutctl release -r .`,
	} {
		t.Run(setting, func(t *testing.T) {
			c, a, b := pair(t)
			c.startAgent()
			c.sh(`mkdir a/d; cd a/d; head -c 10000 /dev/urandom | tee $(seq 0 "$1") >/dev/null; `+prepare, fmt.Sprint(len(kinds)*len(kinds)))
			for i, here := range kinds {
				for j, there := range kinds[:i+1] {
					on := func(n *node, kind string) func(int) error {
						w := workplace{n.path("d"), n.path("d", fmt.Sprint(i*len(kinds)+j)), n.name}
						return func(i int) error {
							if err := kindsOfWork[kind](w, i); err != nil {
								return fmt.Errorf("%s against %s: %w", here, there, err)
							}
							return nil
						}
					}
					c.untilAll(scaled(4, 200), on(a, here), on(b, there))
				}
			}
		})
	}
}

// A single try of these pairs can progress by luck.
func TestPairsThatRaceForAWholeFileBothProgress(t *testing.T) {
	c, a, b := pair(t)
	c.startAgent()
	files := scaled(10, 200)
	c.sh(`cd a; head -c 10000 /dev/urandom | tee $(seq 0 "$1") >/dev/null; scoutctl archive -r .; scoutctl release -r .`, fmt.Sprint(files))
	for file := range files {
		on := func(n *node, kind string) func(int) error {
			return func(i int) error { return kindsOfWork[kind](workplace{file: n.path(fmt.Sprint(file))}, i) }
		}
		c.untilAll(4, on(a, "truncate"), on(b, "read")) // A recall ends, though the file keeps getting new versions.
		c.untilAll(4, on(a, "append"), on(b, "read"))   // A reader gets to the end.
	}
}

func TestListingAndRemovalOfOneDirectoryBothEnd(t *testing.T) {
	c, _, _ := pair(t)
	c.sh(`mkdir a/d; (cd a/d; seq "$1" | xargs touch)
		while [[ -d a/d ]]; do ls -l a/d || true; done >/dev/null 2>&1 &
		rm -r b/d; wait $!`, fmt.Sprint(scaled(2000, 30000)))
}
