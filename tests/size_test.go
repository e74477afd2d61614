package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// A reader returns a file's bytes from an offset to its end, which is less than maxTail further. The scratch file is on the same mount.
type reader func(f, scratch *os.File, from int64) ([]byte, error)

const maxTail = 60 << 10

// readers are the ways to read that rest on the kernel's own size for a file. Only the first asks for it.
var readers = map[string]reader{
	"read": func(f, _ *os.File, from int64) ([]byte, error) {
		buf := make([]byte, maxTail)
		n, err := unix.Pread(int(f.Fd()), buf, from)
		return buf[:max(n, 0)], err
	},
	"sendfile": func(f, _ *os.File, from int64) ([]byte, error) {
		return throughPipe(func(pipe int) (int, error) { return unix.Sendfile(pipe, int(f.Fd()), &from, maxTail) })
	},
	"splice": func(f, _ *os.File, from int64) ([]byte, error) {
		return throughPipe(func(pipe int) (int, error) {
			n, err := unix.Splice(int(f.Fd()), &from, pipe, nil, maxTail, 0)
			return int(n), err
		})
	},
	"copy_file_range": func(f, scratch *os.File, from int64) ([]byte, error) {
		n, err := unix.CopyFileRange(int(f.Fd()), &from, int(scratch.Fd()), new(int64), maxTail, 0)
		if err != nil {
			return nil, err
		}
		buf := make([]byte, n)
		_, err = scratch.ReadAt(buf, 0)
		return buf, err
	},
}

func throughPipe(send func(pipe int) (int, error)) ([]byte, error) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return nil, err
	}
	defer unix.Close(pipe[0])
	defer unix.Close(pipe[1])
	n, err := send(pipe[1])
	if err != nil || n == 0 {
		return nil, err
	}
	buf := make([]byte, n)
	n, err = unix.Read(pipe[0], buf)
	return buf[:max(n, 0)], err
}

// raisesSIGBUS reports whether touching mapped memory raised SIGBUS.
func raisesSIGBUS(touch func()) (faulted bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { faulted = recover() != nil }()
	touch()
	return false
}

// readMapped returns the pages from an offset on that a new mapping can load.
func readMapped(fd int, from int64) (got []byte, err error) {
	page := os.Getpagesize()
	skip := int(from) % page
	mapped, err := unix.Mmap(fd, from-int64(skip), maxTail, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	raisesSIGBUS(func() {
		for part := range slices.Chunk(mapped, page) {
			got = append(got, part...)
		}
	})
	return got[min(skip, len(got)):], unix.Munmap(mapped)
}

// sizeChanges each make a file longer or shorter, and return its new contents.
var sizeChanges = []func(f *os.File, old []byte, n int) ([]byte, error){
	func(f *os.File, old []byte, n int) ([]byte, error) {
		more := bytes.Repeat([]byte{byte(n) | 1}, n)
		_, err := f.WriteAt(more, int64(len(old)))
		return append(old, more...), err
	},
	func(f *os.File, old []byte, n int) ([]byte, error) {
		return append(old, make([]byte, n)...), f.Truncate(int64(len(old) + n))
	},
	func(f *os.File, old []byte, n int) ([]byte, error) {
		return append(old, make([]byte, n)...), unix.Fallocate(int(f.Fd()), 0, int64(len(old)), int64(n))
	},
	func(f *os.File, old []byte, n int) ([]byte, error) {
		copied, err := unix.CopyFileRange(int(f.Fd()), new(int64), int(f.Fd()), new(int64(len(old))), min(n, len(old)), 0)
		return append(old, old[:max(copied, 0)]...), err
	},
	shrink, shrink,
}

func shrink(f *os.File, old []byte, n int) ([]byte, error) {
	size := max(0, len(old)-2*n)
	return old[:size], f.Truncate(int64(size))
}

// Each way of looking has a descriptor and a file of its own, so that none has the kernel ask for another.
func TestSizeIsRightThroughAnOldDescriptor(t *testing.T) {
	c, a, b := pair(t)
	checkOldDescriptors(c, a, b)
}

// mountWithoutHandles starts a node whose helper, as without root, cannot open files by handle.
func (c *cluster) mountWithoutHandles(name string) *node {
	n := c.newNode(name, nodeOptions{})
	command := n.command()
	command.args = append([]string{"setpriv", "--bounding-set", "-dac_read_search"}, command.args...)
	n.process = c.spawn(n.name, command)
	n.awaitReady()
	return n
}

func TestSizeIsRightWithoutFileHandles(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	checkOldDescriptors(c, c.mount("a"), c.mountWithoutHandles("b"))
}

// The helper needs the root's lock, which a rename holds while it waits for a write, which waits for the helper.
func TestSizeIsLoweredWithoutFileHandlesBesideARenameInTheRoot(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mountWithoutHandles("b")
	changer := a.open("0", os.O_WRONLY|os.O_CREATE)
	writer, looker := b.open("0", os.O_WRONLY), b.open("0", os.O_RDONLY)
	var stop atomic.Bool
	var busy errgroup.Group
	for _, step := range []func(i int) error{
		func(int) error { _, err := writer.WriteAt([]byte("x"), 0); return err },
		func(i int) error { return unix.Rename(b.path(fmt.Sprint(i%2)), b.path(fmt.Sprint(1-i%2))) },
	} {
		busy.Go(func() (err error) {
			for i := 0; err == nil && !stop.Load(); i++ {
				err = step(i)
			}
			return err
		})
	}
	for i := range int64(20) {
		want := 9000 - i%2*5000
		c.must(changer.Truncate(want))
		var st unix.Stat_t
		if err := unix.Fstat(int(looker.Fd()), &st); err != nil || st.Size != want {
			t.Errorf("the size is %d, %v; want %d", st.Size, err, want)
		}
	}
	stop.Store(true)
	c.must(busy.Wait())
	if strings.Contains(b.log(), "cannot correct") {
		t.Error("the kernel was left to correct itself")
	}
}

// The appends that b loses in its crash have taken version numbers, which the next ones take again.
func TestSizeRisesAfterAWriterHasCrashed(t *testing.T) {
	c, a, b := pair(t)
	c.sh(`printf first > a/f; sync a/f`)
	looker, writer := a.open("f", os.O_RDONLY), b.open("f", os.O_WRONLY|os.O_APPEND)
	for range 20 {
		_, err := writer.WriteString("x")
		c.must(err)
	}
	b.kill()
	b.start()
	c.sh(`head -c 9000 /dev/urandom >> b/f`)
	want, err := os.ReadFile(b.path("f"))
	c.must(err)
	if got, err := readers["sendfile"](looker, nil, 0); err != nil || !bytes.Equal(got, want) {
		t.Errorf("sendfile gives %d bytes, %v; want %d", len(got), err, len(want))
	}
}

func checkOldDescriptors(c *cluster, a, b *node) {
	scratch := b.open("scratch", os.O_RDWR|os.O_CREATE)
	ways := map[string]func(f *os.File, want []byte) ([]byte, error){
		"lseek": func(f *os.File, want []byte) ([]byte, error) {
			end, err := f.Seek(0, io.SeekEnd)
			return append(slices.Clone(want), make([]byte, maxTail)...)[:end], err
		},
		"mmap": func(f *os.File, want []byte) ([]byte, error) {
			got, err := readMapped(int(f.Fd()), 0)
			if padding := -len(want) & (os.Getpagesize() - 1); len(got) == len(want)+padding {
				got = bytes.TrimSuffix(got, make([]byte, padding))
			}
			return got, err
		},
	}
	for name, read := range readers {
		ways[name] = func(f *os.File, _ []byte) ([]byte, error) { return read(f, scratch, 0) }
	}
	for _, name := range slices.Sorted(maps.Keys(ways)) {
		for _, flags := range []int{os.O_RDONLY, os.O_RDWR} {
			file, random := fmt.Sprint(name, flags), rand.New(rand.NewPCG(uint64(flags), 0))
			changer, looker := a.open(file, os.O_RDWR|os.O_CREATE), b.open(file, flags)
			var want []byte
			for round := range scaled(18, 600) {
				change := sizeChanges[round%len(sizeChanges)]
				if len(want) > maxTail/2 {
					change = shrink
				}
				var err error
				want, err = change(changer, want, 1+random.IntN([]int{50, 9000}[random.IntN(2)]))
				c.must(err)
				if got, err := ways[name](looker, want); err != nil || !bytes.Equal(got, want) {
					c.t.Fatalf("%s with flags %d, round %d: %d bytes, %v; want %d", name, flags, round, len(got), err, len(want))
				}
			}
		}
	}
	if log := b.log(); strings.Contains(log, "cannot correct") {
		c.t.Fatal("the kernel was left to correct itself")
	}
}

func TestSizeUnderALockIsWhereTheNextRecordGoes(t *testing.T) {
	c, a, b := pair(t)
	a.write("f", "")
	records := scaled(100, 5000)
	add := func(n *node) func() error {
		return repeat(records, func(int) error {
			f, err := os.OpenFile(n.path("f"), os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			defer f.Close()
			if err := lockers["ofd"](f, true, true); err != nil {
				return err
			}
			if _, err := f.Seek(0, io.SeekEnd); err != nil {
				return err
			}
			_, err = f.WriteString("record\n")
			return err
		})
	}
	c.together(add(a), add(b))
	a.expect("f", strings.Repeat("record\n", 2*records))
}

func TestSizeIsWhereAnAppendGoes(t *testing.T) {
	c, a, b := pair(t)
	a.write("f", "")
	flagged := []*os.File{a.open("f", os.O_WRONLY), b.open("f", os.O_WRONLY)}
	records := scaled(200, 20000)
	add := func(f *os.File) func() error {
		return repeat(records, func(int) error {
			_, err := unix.Pwritev2(int(f.Fd()), [][]byte{[]byte("record\n")}, 0, unix.RWF_APPEND)
			return err
		})
	}
	c.together(add(flagged[0]), add(flagged[1]))
	a.expect("f", strings.Repeat("record\n", 2*records))

	// Under a lock, the offset after an append tells where it went.
	appenders, size := []*os.File{a.open("f", os.O_WRONLY|os.O_APPEND), b.open("f", os.O_WRONLY|os.O_APPEND)}, int64(0)
	for i := range 12 {
		f := appenders[i%2]
		c.must(lockers["ofd"](f, true, true))
		if i%5 == 0 {
			size = 0
			c.must(f.Truncate(0))
		}
		n, err := f.WriteString("record\n")
		c.must(err)
		size += int64(n)
		if offset, err := f.Seek(0, io.SeekCurrent); err != nil || offset != size {
			t.Fatalf("append %d left the offset at %d, %v; want %d", i, offset, err, size)
		}
		c.must(lockers["ofd"](f, false, true))
	}
}

// untilAll repeats each piece of work until every one has been done so many times. So it ends only if none starves.
func (c *cluster) untilAll(times int, work ...func(i int) error) {
	c.t.Helper()
	var behind atomic.Int64
	behind.Store(int64(len(work)))
	deadline := time.Now().Add(scaled(patience, time.Hour))
	loops := make([]func() error, len(work))
	for which, fn := range work {
		loops[which] = func() error {
			for i := 0; behind.Load() > 0; i++ {
				if i < times && time.Now().After(deadline) {
					behind.Store(0)
					return fmt.Errorf("work %d starves: it was done %d times of %d", which, i, times)
				}
				if err := fn(i); err != nil {
					behind.Store(0)
					return fmt.Errorf("work %d, time %d: %w", which, i, err)
				}
				if i+1 == times {
					behind.Add(-1)
				}
			}
			return nil
		}
	}
	c.together(loops...)
}

func TestSizeKeepsUpWithAppends(t *testing.T) {
	for _, where := range []string{"other node", "same node"} {
		t.Run(where, func(t *testing.T) {
			c, a, b := pair(t)
			writer := map[string]*node{"other node": a, "same node": b}[where].open("log", os.O_WRONLY|os.O_APPEND|os.O_CREATE)
			var finished atomic.Int64
			chmod := func(n *node) func(int) error {
				return func(i int) error { return os.Chmod(n.path("log"), 0o600|os.FileMode(i%8)) }
			}
			work := []func(int) error{chmod(a), chmod(b), func(int) error {
				n, err := writer.WriteString(strings.Repeat("x", 100))
				finished.Add(int64(n))
				return err
			}}
			follow := func(name string, read reader) {
				f, scratch := b.open("log", os.O_RDONLY), b.open(name, os.O_RDWR|os.O_CREATE)
				work = append(work, func(int) error {
					least := finished.Load()
					from := max(0, least-300)
					got, err := read(f, scratch, from)
					if from+int64(len(got)) < least || bytes.IndexByte(got, 0) >= 0 {
						return fmt.Errorf("%s of %d finished bytes gave %d from %d, with a zero at %d", name, least, len(got), from, bytes.IndexByte(got, 0))
					}
					return err
				})
			}
			for name, read := range readers {
				follow(name, read)
			}
			follow("mmap", func(f, _ *os.File, from int64) ([]byte, error) {
				got, err := readMapped(int(f.Fd()), from)
				return got[:min(len(got), bytes.IndexByte(append(got, 0), 0))], err
			})
			c.untilAll(scaled(150, 20000), work...)
		})
	}
}

// These readers have the lowest priority and find nearly all in the cache, so they are often preempted.
// Only a kernel booted with preempt=full does that in the middle of a read.
func TestSizeRisesOnlyOnceNoReaderHoldsTheOldLastPage(t *testing.T) {
	c, a, b := pair(t)
	writer := a.open("log", os.O_WRONLY|os.O_APPEND|os.O_CREATE)
	fd := int(b.open("log", os.O_RDONLY).Fd())
	var size atomic.Int64
	var done atomic.Bool
	read := func() error {
		runtime.LockOSThread() // and the thread ends with the goroutine
		if err := unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), 19); err != nil {
			return err
		}
		for buf := make([]byte, 8); !done.Load(); {
			n, err := unix.Pread(fd, buf, max(0, size.Load()-1))
			if err != nil || bytes.IndexByte(buf[:n], 0) >= 0 {
				done.Store(true)
				return errors.Join(fmt.Errorf("read %q", buf[:max(n, 0)]), err)
			}
		}
		return nil
	}
	c.together(read, read, read, read, func() error {
		defer done.Store(true)
		for end := time.Now().Add(scaled(2*time.Second, time.Minute)); time.Now().Before(end) && !done.Load(); time.Sleep(2 * time.Millisecond) {
			if _, err := writer.WriteString("x"); err != nil {
				return err
			}
			size.Add(1)
		}
		return nil
	})
	b.expect("log", strings.Repeat("x", int(size.Load())))
}

// The file never has a zero in it, nor a size that is not a multiple of the record.
func TestSizeKeepsUpWithTruncates(t *testing.T) {
	const record = 1000
	c, a, b := pair(t)
	writer, random := a.open("f", os.O_WRONLY|os.O_APPEND|os.O_CREATE), rand.New(rand.NewPCG(1, 1))
	records := 0
	work := []func(int) error{func(int) error {
		if random.IntN(20) < records {
			records = random.IntN(records)
			return writer.Truncate(int64(records * record))
		}
		more := 1 + random.IntN(9)
		records += more
		_, err := writer.WriteString(strings.Repeat("x", more*record))
		return err
	}}
	for name, read := range readers {
		f, scratch := b.open("f", os.O_RDONLY), b.open(name, os.O_RDWR|os.O_CREATE)
		work = append(work, func(int) error {
			got, err := read(f, scratch, 0)
			if at := bytes.IndexByte(got, 0); at >= 0 {
				return fmt.Errorf("%s gave %d bytes, with a zero at %d", name, len(got), at)
			}
			return err
		})
	}
	seeker := b.open("f", os.O_RDONLY)
	work = append(work, func(int) error {
		end, err := seeker.Seek(0, io.SeekEnd)
		if end%record != 0 {
			return fmt.Errorf("the end is at %d", end)
		}
		return err
	})
	c.untilAll(scaled(200, 20000), work...)
}

// The kernel checks permissions against the mode that it has, if it discards the answer.
func TestAChangeOfModeCountsWhileTheFileGrows(t *testing.T) {
	c, a, b := pair(t)
	writer := a.open("log", os.O_WRONLY|os.O_APPEND|os.O_CREATE)
	b.open("log", os.O_RDONLY)
	c.untilAll(scaled(100, 5000), func(int) error {
		_, err := writer.WriteString("x")
		return err
	}, func(i int) error {
		if err := os.Chmod(a.path("log"), 0o600|os.FileMode(i%2)<<6); err != nil {
			return err
		}
		// Even root may run a file only if someone may.
		if err := unix.Access(b.path("log"), unix.X_OK); (err == nil) != (i%2 == 1) {
			return errors.Join(errors.New("the old mode was used"), err)
		}
		return nil
	})
}

func TestSizeOfAWriteAheadLogIsRightForItsMapping(t *testing.T) {
	c, _, _ := pair(t)
	got := c.sh(`sqlite3 a/db 'pragma journal_mode=wal; create table t(x)' >/dev/null
		add() { for i in $(seq "$2"); do sqlite3 -cmd '.timeout 60000' "$1/db" "insert into t values ($i)"; done; }
		add a "$1" & add b "$1"; wait $!
		sqlite3 b/db 'select count(*) from t'`, fmt.Sprint(scaled(20, 1000)))
	c.wantText(got, fmt.Sprintln(2*scaled(20, 1000)))
}
