package tests

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"
)

const (
	sharingThreads = 6
	// sharingBurst is enough changes between two looks that the nodes go on sharing.
	sharingBurst = 48
	// sharedRecord is not a whole number of blocks, so neighbours have blocks in common.
	sharedRecord = 9000
)

// A sharer is one of the threads that change one directory or file.
type sharer struct {
	*histories
	path   string
	thread int
	random *rand.Rand
}

func (s sharer) record(name string, in step, call func() (int, error)) error {
	return s.histories.record(s.thread, name, in, call)
}

// checkSharedHistories runs rounds until each of three nodes has made many changes to an inode while it shared that.
func checkSharedHistories(t *testing.T, prepare func(n *node, name string) func(sharer) error) {
	c := newCountedMounts(t, 3)
	nodes, addresses := c.nodes, c.addresses
	sharedLittle := func(address string) bool { return c.metric(address, "scout_shared_changes_total") < 4*sharingBurst }
	for round := 0; round < scaled(2, 20) || slices.ContainsFunc(addresses, sharedLittle); round++ {
		if round == 30 {
			t.Fatal("some node hardly shared")
		}
		name, h := fmt.Sprint("round", round), &histories{start: time.Now(), ops: map[string][]porcupine.Operation{}}
		work := prepare(nodes[0], name)
		var threads []func() error
		for thread := range sharingThreads {
			s := sharer{h, nodes[thread%len(nodes)].path(name), thread, rand.New(rand.NewPCG(uint64(round), uint64(thread)))}
			threads = append(threads, func() error { return work(s) })
		}
		c.together(threads...)
		h.check(t, round)
	}
}

func TestHistoriesOfASharedDirectoryAreLinearizable(t *testing.T) {
	checkSharedHistories(t, func(n *node, name string) func(sharer) error {
		n.c.must(os.Mkdir(n.path(name), 0o755))
		d := new(sharedDirectory)
		return d.work
	})
}

type sharedDirectory struct {
	// made counts each thread's files. begun is when the last create that has returned began.
	made  [sharingThreads]atomic.Int64
	begun atomic.Int64
}

func (d *sharedDirectory) work(s sharer) error {
	for burst := range 8 {
		for range sharingBurst {
			began, own := time.Now(), fmt.Sprint(s.thread, "-", d.made[s.thread].Load())
			if err := s.create(own); err != nil {
				return err
			}
			d.made[s.thread].Add(1)
			d.begun.Store(began.UnixNano())
		}
		mkdir := func() (int, error) {
			return 0, os.Mkdir(path.Join(s.path, fmt.Sprint("dir", s.thread, "-", burst)), 0o755)
		}
		if err := cmp.Or(s.record("links", step{kind: "add", value: 1 + burst*10 + s.thread}, mkdir), d.look(s, burst)); err != nil {
			return err
		}
	}
	return nil
}

func (s sharer) create(name string) error {
	return s.record(name, step{kind: "create"}, func() (int, error) {
		return wasThere(writeNumber(path.Join(s.path, name), 0, os.O_CREATE|os.O_EXCL), os.ErrExist, 1)
	})
}

// look makes one call that needs what the other nodes have done.
func (d *sharedDirectory) look(s sharer, burst int) error {
	other := s.random.IntN(sharingThreads)
	newest := fmt.Sprint(other, "-", max(d.made[other].Load()-int64(s.random.IntN(2)), 0))
	switch s.random.IntN(5) {
	case 0:
		return s.create(fmt.Sprint("contested", burst))
	case 1:
		return s.create(newest)
	case 2:
		return s.record(newest, step{kind: "read"}, func() (int, error) {
			return wasThere(unix.Access(path.Join(s.path, newest), unix.F_OK), os.ErrNotExist, 0)
		})
	case 3:
		return s.record("links", step{kind: "read"}, func() (int, error) {
			var st unix.Stat_t
			begun := d.begun.Load()
			err := unix.Stat(s.path, &st)
			if err == nil && min(st.Mtim.Nano(), st.Ctim.Nano()) < begun {
				err = fmt.Errorf("the directory's times are %v older than a create", time.Duration(begun-st.Mtim.Nano()))
			}
			return int(st.Nlink) - 2, err
		})
	}
	made := d.made[other].Load()
	entries, err := os.ReadDir(s.path)
	if last := fmt.Sprint(other, "-", made-1); err == nil && made > 0 && !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return e.Name() == last }) {
		err = fmt.Errorf("a listing lacks %s", last)
	}
	return err
}

func TestHistoriesOfASharedFileAreLinearizable(t *testing.T) {
	checkSharedHistories(t, func(n *node, name string) func(sharer) error {
		n.write(name, string(make([]byte, sharedRecord)))
		return writeSharedFile
	})
}

// writeSharedFile writes one thread's records. The file's first is any thread's to overwrite.
func writeSharedFile(s sharer) error {
	writer, err := os.OpenFile(s.path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer writer.Close()
	reader, err := os.Open(s.path)
	if err != nil {
		return err
	}
	defer reader.Close()
	for i := range 6 * sharingBurst {
		slot := 1 + i*sharingThreads + s.thread
		err := s.record("size", step{kind: "extend", value: slot}, func() (int, error) { return 0, writeRecord(writer, slot, slot) })
		if err == nil && (i+1)%sharingBurst == 0 {
			err = lookAtSharedFile(s, writer, reader, slot)
		}
		if err != nil {
			return err
		}
	}
	for slot := 1 + s.thread; slot < 6*sharingBurst*sharingThreads; slot += sharingThreads {
		got := make([]byte, sharedRecord)
		if _, err := reader.ReadAt(got, int64(slot*sharedRecord)); err != nil {
			return fmt.Errorf("record %d: %w", slot, err)
		}
		if !slices.Equal(got, recordOf(slot)) {
			return fmt.Errorf("record %d is wrong", slot)
		}
	}
	return nil
}

func recordOf(value int) []byte {
	return slices.Repeat(binary.NativeEndian.AppendUint64(nil, uint64(value)), sharedRecord/8)
}

func writeRecord(f *os.File, slot, value int) error {
	_, err := f.WriteAt(recordOf(value), int64(slot*sharedRecord))
	return err
}

// lookAtSharedFile follows a thread's write to a slot. It gives a size as the number of the last slot.
func lookAtSharedFile(s sharer, writer, reader *os.File, slot int) error {
	lastSlot := func(size int64, err error) (int, error) {
		if err == nil && size%sharedRecord != 0 {
			err = fmt.Errorf("the file ends within a record, at %d", size)
		}
		return int(size/sharedRecord) - 1, err
	}
	switch s.random.IntN(4) {
	case 0:
		return s.record("size", step{kind: "read"}, func() (int, error) { return lastSlot(reader.Seek(0, io.SeekEnd)) })
	case 1:
		return s.record("size", step{kind: "unasked"}, func() (int, error) {
			for from := int64(slot * sharedRecord); ; from += maxTail {
				rest, err := readers["splice"](reader, nil, from)
				if err != nil || len(rest) < maxTail {
					return lastSlot(from+int64(len(rest)), err)
				}
			}
		})
	case 2:
		return s.record("first", step{kind: "write", value: slot}, func() (int, error) { return 0, writeRecord(writer, 0, slot) })
	}
	return s.record("first", step{kind: "read"}, func() (int, error) {
		var word [8]byte
		_, err := reader.ReadAt(word[:], 0)
		return int(binary.NativeEndian.Uint64(word[:])), err
	})
}
