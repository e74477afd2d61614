package workload

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// A probe looks through B, changes something through A, and reports whether B
// sees the change at once. Both paths name one file, which holds "old". The first
// look only fills B's caches, so its answer does not count.
type probe func(a, b string) (fresh bool, err error)

var probes = []probe{
	probeCreate, probeUnlink, probeRenameOver, probeChmod, probeSize, probeAppends, probeOpenFile, probeListing, probeXattr,
}

func exists(path string) bool { return lstat(path) == nil }

func holds(path, want string) bool {
	got, _ := os.ReadFile(path)
	return string(got) == want
}

func writeText(f *os.File, text string) error {
	_, err := f.WriteString(text)
	return err
}

func probeCreate(a, b string) (bool, error) {
	exists(b + ".new")
	err := createFile(a+".new", nil)
	return exists(b + ".new"), err
}

func probeUnlink(a, b string) (bool, error) {
	exists(b)
	err := os.Remove(a)
	return !exists(b), err
}

func probeRenameOver(a, b string) (bool, error) {
	holds(b, "old")
	err := errors.Join(createFile(a+".new", []byte("newer")), os.Rename(a+".new", a))
	return holds(b, "newer"), err
}

func probeChmod(a, b string) (bool, error) {
	exists(b)
	if err := os.Chmod(a, 0o600); err != nil {
		return false, err
	}
	info, err := os.Lstat(b)
	return err == nil && info.Mode().Perm() == 0o600, err
}

// probeSize looks while the writer still has the file open.
func probeSize(a, b string) (fresh bool, err error) {
	exists(b)
	err = withFile(a, os.O_WRONLY|os.O_APPEND, func(f *os.File) error {
		if err := writeText(f, "more"); err != nil {
			return err
		}
		info, err := os.Lstat(b)
		fresh = err == nil && info.Size() == int64(len("oldmore"))
		return err
	})
	return fresh, err
}

func probeAppends(a, b string) (bool, error) {
	first, err := os.OpenFile(a, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return false, err
	}
	second, err := os.OpenFile(b, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return false, errors.Join(err, first.Close())
	}
	err = errors.Join(writeText(second, "1"), writeText(first, "2"), writeText(second, "3"), first.Close(), second.Close())
	return holds(a, "old123") && holds(b, "old123"), err
}

func probeOpenFile(a, b string) (bool, error) {
	got := make([]byte, len("old"))
	err := withFile(b, os.O_RDONLY, func(reader *os.File) error {
		return withFile(a, os.O_WRONLY, func(writer *os.File) error {
			_, before := reader.ReadAt(got, 0)
			_, change := writer.WriteAt([]byte("new"), 0)
			_, after := reader.ReadAt(got, 0)
			return errors.Join(before, change, after)
		})
	})
	return string(got) == "new", err
}

func probeListing(a, b string) (bool, error) {
	if err := os.Mkdir(a+".d", 0o755); err != nil {
		return false, err
	}
	_, _ = os.ReadDir(b + ".d")
	err := createFile(a+".d/x", nil)
	entries, _ := os.ReadDir(b + ".d")
	return len(entries) == 1, err
}

func probeXattr(a, b string) (bool, error) {
	const name = "user.k"
	got := make([]byte, 8)
	first := unix.Setxattr(a, name, []byte("1"), 0)
	_, _ = unix.Getxattr(b, name, got)
	second := unix.Setxattr(a, name, []byte("2"), 0)
	n, err := unix.Getxattr(b, name, got)
	return err == nil && string(got[:n]) == "2", pathError("setxattr", a, errors.Join(first, second))
}

// probe counts how often B answers from before a change that A has finished.
func (s *scratch) probe() error {
	var count Figure
	for kind, isFresh := range probes {
		for i := range max(s.Files/1000, 1) {
			name := fmt.Sprintf("/probe%d-%d", kind, i)
			if err := createFile(s.a+name, []byte("old")); err != nil {
				return err
			}
			fresh, err := isFresh(s.a+name, s.b+name)
			if err != nil {
				return err
			}
			count.Probes++
			if !fresh {
				count.Value++
			}
		}
	}
	s.figures["stale"] = count
	return nil
}

// follow counts the reads through B that end short of what A, which never stops
// appending, had finished writing before they began.
func (s *scratch) follow() error {
	if err := createSynced(s.a+"/log", []byte("x")); err != nil {
		return err
	}
	var finished atomic.Int64
	finished.Store(1)
	ctx, stop := context.WithCancel(context.Background())
	var writer errgroup.Group
	writer.Go(func() error { return keepAppending(ctx, s.a+"/log", &finished) })
	err := withFile(s.b+"/log", os.O_RDONLY, func(f *os.File) error {
		var count Figure
		last := make([]byte, 1)
		for start := time.Now(); count.Probes < s.Files/100 && time.Since(start) < s.Limit; count.Probes++ {
			time.Sleep(time.Millisecond)
			if n, _ := f.ReadAt(last, finished.Load()-1); n == 0 {
				count.Value++
			}
		}
		s.figures["stale-follow"] = count
		return nil
	})
	stop()
	return errors.Join(err, writer.Wait())
}

func keepAppending(ctx context.Context, path string, size *atomic.Int64) error {
	line := content(0, 0, lineSize)
	return withFile(path, os.O_WRONLY|os.O_APPEND, func(f *os.File) error {
		for ctx.Err() == nil {
			if _, err := f.Write(line); err != nil {
				return err
			}
			size.Add(lineSize)
		}
		return nil
	})
}
