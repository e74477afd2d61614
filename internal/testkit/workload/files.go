package workload

import (
	"bytes"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

func (s Size) smallFiles() int  { return s.Files / 2 }
func (s Size) sharedFiles() int { return s.Files / 2 }
func (s Size) syncedFiles() int { return s.Files / 20 }
func (s Size) turns() int       { return s.Files / 20 }

func workerDir(root string, worker int) string { return fmt.Sprintf("%s/w%d", root, worker) }

func workerDirs(root string) []string { return []string{workerDir(root, 0), workerDir(root, 1)} }

func workerFile(root string, worker, i int) string {
	return fmt.Sprintf("%s/w%d/file.%08d", root, worker, i)
}

func (s *scratch) makeWorkerDirs() error {
	for _, dir := range workerDirs(s.a) {
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
	}
	return nil
}

// timeFiles splits a number of files over the workers. The clock runs until each of toSync is synced.
func (s *scratch) timeFiles(row string, files int, toSync []string, work func(worker, i int) error) error {
	start := time.Now()
	err := inParallel(func(worker int) error {
		for i := range files / workers {
			if err := work(worker, i); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, dir := range toSync {
		if err := withFile(dir, os.O_RDONLY, (*os.File).Sync); err != nil {
			return err
		}
	}
	s.report(row, float64(files), start)
	return nil
}

func (s *scratch) create() error {
	return s.timeFiles("create", s.Files, workerDirs(s.a), func(worker, i int) error {
		return createFile(workerFile(s.a, worker, i), nil)
	})
}

func (s *scratch) stat() error {
	return s.timeFiles("stat", s.Files, nil, func(worker, i int) error { return lstat(workerFile(s.a, worker, i)) })
}

// statOneDir stats the first worker's files from one thread, and returns the rate.
func (s *scratch) statOneDir() (float64, error) {
	start, files := time.Now(), s.Files/workers
	for i := range files {
		if err := lstat(workerFile(s.a, 0, i)); err != nil {
			return 0, err
		}
	}
	return float64(files) / time.Since(start).Seconds(), nil
}

func (s *scratch) statAsUser() error {
	return asNobody(func() error {
		rate, err := s.statOneDir()
		s.figures["stat-user"] = Figure{Value: rate}
		return err
	})
}

func (s *scratch) listRemote() error {
	start := time.Now()
	for _, dir := range workerDirs(s.b) {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return err
		}
		if len(entries) != s.Files/workers {
			return fmt.Errorf("%s lists %d of %d files", dir, len(entries), s.Files/workers)
		}
		for _, entry := range entries {
			if _, err := entry.Info(); err != nil {
				return err
			}
		}
	}
	s.report("list-remote", float64(s.Files), start)
	return nil
}

func (s *scratch) unlink() error {
	return s.timeFiles("unlink", s.Files, workerDirs(s.a), func(worker, i int) error {
		path := workerFile(s.a, worker, i)
		return pathError("unlink", path, unix.Unlink(path))
	})
}

func (s *scratch) writeSmall() error {
	return s.timeFiles("small-write", s.smallFiles(), workerDirs(s.a), func(worker, i int) error {
		return createFile(workerFile(s.a, worker, i), content(worker, i, smallSize))
	})
}

func (s *scratch) readSmall() error {
	return s.timeFiles("small-read", s.smallFiles(), nil, func(worker, i int) error {
		path := workerFile(s.b, worker, i)
		got, err := readFile(path, smallSize)
		if err == nil && !bytes.Equal(got, content(worker, i, smallSize)) {
			return fmt.Errorf("%s has %w", path, errWrongBytes)
		}
		return err
	})
}

func (s *scratch) writeSynced() error {
	return s.timeFiles("fsync", s.syncedFiles(), nil, func(worker, i int) error {
		return createSynced(workerFile(s.a, worker, i), content(worker, i, smallSize))
	})
}

func (s *scratch) createApart() error {
	mounts := s.mounts()
	return s.timeFiles("create-2nodes", s.Files, append(workerDirs(s.a), workerDirs(s.b)...), func(worker, i int) error {
		return createFile(workerFile(mounts[worker], worker, i), nil)
	})
}

func (s *scratch) createTogether() error {
	mounts := s.mounts()
	return s.timeFiles("create-shared", s.sharedFiles(), mounts[:], func(worker, i int) error {
		return createFile(fmt.Sprintf("%s/s%d-%d", mounts[worker], worker, i), nil)
	})
}

// handOff has the mounts take turns: one writes a file, and the other waits until it has read it.
func (s *scratch) handOff() error {
	mounts, start, turn := s.mounts(), time.Now(), 0
	for ; turn < s.turns() && time.Since(start) < s.Limit*3/5; turn++ {
		name, want := fmt.Sprint("/w0/turn", turn), content(0, turn, 64)
		from, to := mounts[turn%2]+name, mounts[1-turn%2]+name
		if err := createFile(from, want); err != nil {
			return err
		}
		for !holds(to, string(want)) {
			if time.Since(start) > time.Minute {
				return fmt.Errorf("%s never became what was written to %s", to, from)
			}
		}
	}
	s.report("handoff", float64(turn), start)
	return nil
}
