package workload

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// costOfUser times root's stats and another user's, once each has made them all before.
func (s *scratch) costOfUser() error {
	for i := range s.Files / workers {
		if err := createFile(workerFile(s.a, 0, i), nil); err != nil {
			return err
		}
	}
	// Otherwise the commit of these files would run beside the first measurement.
	if err := withFile(workerDir(s.a, 0), os.O_RDONLY, (*os.File).Sync); err != nil {
		return err
	}
	var cost Figure
	measure := func(rate *float64) error {
		_, err := s.statOneDir()
		if err == nil {
			*rate, err = s.statOneDir()
		}
		return err
	}
	err := errors.Join(measure(&cost.Plain), asNobody(func() error { return measure(&cost.Value) }))
	s.figures["cost-user"] = cost
	return err
}

func (s *scratch) costOfReader() error {
	if err := errors.Join(createSynced(s.a+"/alone", nil), createSynced(s.a+"/watched", nil)); err != nil {
		return err
	}
	var cost Figure
	var err error
	if cost.Plain, err = s.appendLines("/alone"); err != nil {
		return err
	}
	err = withFile(s.b+"/watched", os.O_RDONLY, func(*os.File) (err error) {
		cost.Value, err = s.appendLines("/watched")
		return err
	})
	s.figures["cost-reader"] = cost
	return err
}

// appendLines returns the rate of appends to an empty file through A, and checks them through B.
func (s *scratch) appendLines(name string) (rate float64, err error) {
	line, lines := content(0, 0, lineSize), 0
	err = withFile(s.a+name, os.O_WRONLY|os.O_APPEND, func(f *os.File) (err error) {
		start := time.Now()
		lines, err = s.repeat(func(i int) error {
			_, err := f.Write(stamp(line, i))
			return err
		})
		err = errors.Join(err, f.Sync())
		rate = float64(lines) / time.Since(start).Seconds()
		return err
	})
	if err != nil {
		return 0, err
	}
	return rate, withFile(s.b+name, os.O_RDONLY, func(f *os.File) error {
		got := make([]byte, lineSize)
		for i := range lines {
			if err := expectAt(f, i*lineSize, stamp(line, i), got); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *scratch) costOfMapping() error {
	data := content(0, 0, mib)
	if err := createSynced(s.a+"/mapped", data); err != nil {
		return err
	}
	return withFile(s.a+"/mapped", os.O_RDWR, func(f *os.File) error {
		plain, err := s.readPages(f, data)
		if err != nil {
			return err
		}
		mapping, err := unix.Mmap(int(f.Fd()), 0, len(data), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return pathError("mmap", f.Name(), err)
		}
		// A file system learns of a mapping only when it is first used.
		data[0]++
		mapping[0] = data[0]
		mapped, err := s.readPages(f, data)
		s.figures["cost-mapping"] = Figure{Value: mapped, Plain: plain}
		return errors.Join(err, unix.Munmap(mapping))
	})
}

// readPages returns the rate of reads that go round and round a file, which must hold data.
func (s *scratch) readPages(f *os.File, data []byte) (float64, error) {
	got, start := make([]byte, page), time.Now()
	reads, err := s.repeat(func(i int) error {
		offset := i * page % len(data)
		return expectAt(f, offset, data[offset:offset+page], got)
	})
	return float64(reads) / time.Since(start).Seconds(), err
}
