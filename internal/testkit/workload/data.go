package workload

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"
)

var errWrongBytes = errors.New("wrong bytes")

func (s Size) randomMiB() int { return s.MiB / 4 }

// expectAt reads into buffer, which is as long as want, and compares.
func expectAt(f *os.File, offset int, want, buffer []byte) error {
	if _, err := f.ReadAt(buffer, int64(offset)); err != nil {
		return fmt.Errorf("%s at offset %d: %w", f.Name(), offset, err)
	}
	if !bytes.Equal(buffer, want) {
		return fmt.Errorf("%s has %w at offset %d", f.Name(), errWrongBytes, offset)
	}
	return nil
}

func (s *scratch) writeStream() error {
	record, start := content(0, 0, mib), time.Now()
	err := withFile(s.a+"/big", os.O_RDWR|os.O_CREATE|os.O_TRUNC, func(f *os.File) error {
		for i := range s.MiB {
			if _, err := f.Write(stamp(record, i)); err != nil {
				return err
			}
		}
		return f.Sync()
	})
	s.report("stream-write", float64(s.MiB), start)
	return err
}

func (s *scratch) readStream() error {
	record, got, start := content(0, 0, mib), make([]byte, mib), time.Now()
	return withFile(s.b+"/big", os.O_RDONLY, func(f *os.File) error {
		for i := range s.MiB {
			if _, err := io.ReadFull(f, got); err != nil {
				return fmt.Errorf("%s in MiB %d: %w", f.Name(), i, err)
			}
			if !bytes.Equal(got, stamp(record, i)) {
				return fmt.Errorf("%s has %w in MiB %d", f.Name(), errWrongBytes, i)
			}
		}
		s.report("stream-read", float64(s.MiB), start)
		return nil
	})
}

// A sharedFile is written through both mounts at once, as a parallel job writes a checkpoint.
type sharedFile struct {
	row        string
	recordSize int
	records    int                     // for each worker, at most
	place      func(worker, i int) int // of a record in the file, in records
	written    [workers]int
}

func (s *scratch) writeHalves() error {
	half := s.MiB / workers
	return s.writeShared(&sharedFile{row: "shared-halves", recordSize: mib, records: half,
		place: func(worker, i int) int { return worker*half + i }})
}

func (s *scratch) writeStrided() error {
	return s.writeShared(&sharedFile{row: "shared-strided", recordSize: hardRecord, records: s.MiB / workers * mib / hardRecord / 4,
		place: func(worker, i int) int { return i*workers + worker }})
}

// writeShared times the writes, and then has each mount check the other's.
func (s *scratch) writeShared(file *sharedFile) error {
	paths := [workers]string{s.a + "/" + file.row, s.b + "/" + file.row}
	if err := createSynced(paths[0], nil); err != nil {
		return err
	}
	start := time.Now()
	err := inParallel(func(worker int) error { return file.write(paths[worker], worker, start.Add(s.Limit)) })
	if err != nil {
		return err
	}
	s.report(file.row, float64((file.written[0]+file.written[1])*file.recordSize)/mib, start)

	s.outwaitCaches()
	for worker := range workers {
		if err := file.check(paths[1-worker], worker); err != nil {
			return err
		}
	}
	return os.Remove(paths[0])
}

func (file *sharedFile) write(path string, worker int, deadline time.Time) error {
	return withFile(path, os.O_WRONLY, func(f *os.File) error {
		record := content(worker, 0, file.recordSize)
		for i := 0; i < file.records && time.Now().Before(deadline); i++ {
			if _, err := f.WriteAt(stamp(record, i), int64(file.place(worker, i)*file.recordSize)); err != nil {
				return err
			}
			file.written[worker]++
		}
		return f.Sync()
	})
}

func (file *sharedFile) check(path string, worker int) error {
	return withFile(path, os.O_RDONLY, func(f *os.File) error {
		record, got := content(worker, 0, file.recordSize), make([]byte, file.recordSize)
		for i := range file.written[worker] {
			if err := expectAt(f, file.place(worker, i)*file.recordSize, stamp(record, i), got); err != nil {
				return err
			}
		}
		return nil
	})
}

// A pagedFile is overwritten and read at random, as a database's is.
type pagedFile struct {
	*scratch
	old, fresh  []byte // a page before and after it is overwritten
	overwritten []bool // for each page
	picks       *rand.Rand
}

func (s *scratch) randomPages() error {
	p := pagedFile{
		scratch: s, old: content(0, 0, page), fresh: content(0, 1, page),
		overwritten: make([]bool, s.randomMiB()*mib/page), picks: rand.New(rand.NewPCG(1, 1)),
	}
	if err := createFile(s.a+"/db", nil); err != nil {
		return err
	}
	if err := withFile(s.a+"/db", os.O_WRONLY, p.fillAndOverwrite); err != nil {
		return err
	}
	if err := s.dropCaches(); err != nil {
		return err
	}
	return withFile(s.b+"/db", os.O_RDONLY, p.read)
}

func (p pagedFile) fillAndOverwrite(f *os.File) error {
	chunk := bytes.Repeat(p.old, mib/page)
	for range p.randomMiB() {
		if _, err := f.Write(chunk); err != nil {
			return err
		}
	}
	if err := f.Sync(); err != nil {
		return err
	}
	start := time.Now()
	calls, err := p.repeat(func(int) error {
		i := p.picks.IntN(len(p.overwritten))
		p.overwritten[i] = true
		_, err := f.WriteAt(stamp(p.fresh, i), int64(i*page))
		return err
	})
	err = errors.Join(err, f.Sync())
	p.report("random-write", float64(calls), start)
	return err
}

func (p pagedFile) read(f *os.File) error {
	got, start := make([]byte, page), time.Now()
	calls, err := p.repeat(func(int) error {
		i := p.picks.IntN(len(p.overwritten))
		if p.overwritten[i] {
			return expectAt(f, i*page, stamp(p.fresh, i), got)
		}
		return expectAt(f, i*page, p.old, got)
	})
	p.report("random-read", float64(calls), start)
	return err
}

// repeat makes as many calls as the size has files, or fewer if its limit passes first.
func (s Size) repeat(call func(i int) error) (calls int, err error) {
	for start := time.Now(); err == nil && calls < s.Files && time.Since(start) < s.Limit; calls++ {
		err = call(calls)
	}
	return calls, err
}
