package tests

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// smallDevice has a data region of 32 MiB.
var smallDevice = clusterOptions{size: "96M", mkfs: []string{"--meta-size", "64M"}}

// mapSparse makes a file that is one hole, and maps it for storing.
func (n *node) mapSparse(name string, size int) (mapped []byte, unmap func()) {
	n.c.t.Helper()
	f, err := os.OpenFile(n.path(name), os.O_RDWR|os.O_CREATE, 0o644)
	n.c.must(err)
	n.c.must(f.Truncate(int64(size)))
	mapped, err = unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	n.c.must(err)
	return mapped, func() { n.c.must(errors.Join(unix.Munmap(mapped), f.Close())) }
}

// storeUntilRefused fills a mapping a page at a time, and returns how many bytes it could store.
func storeUntilRefused(mapped []byte) (stored int) {
	page := bytes.Repeat([]byte("x"), os.Getpagesize())
	raisesSIGBUS(func() {
		for stored < len(mapped) {
			stored += copy(mapped[stored:], page)
		}
	})
	return stored
}

func (n *node) expectStored(name string, stored, size int) {
	n.c.t.Helper()
	n.expect(name, string(bytes.Repeat([]byte("x"), stored))+string(make([]byte, size-stored)))
}

func TestMappingsWaitForTheAgentToMakeRoom(t *testing.T) {
	const programs, files, size = 4, 12, 5 << 20
	c := newCluster(t, smallDevice)
	a, b := c.mount("a"), c.mount("b")
	c.startAgent()
	for first := 0; first < files; first += programs {
		var running sync.WaitGroup
		for i := first; i < first+programs; i++ {
			mapped, unmap := []*node{a, b}[i%2].mapSparse(fmt.Sprint(i), size)
			running.Go(func() {
				defer unmap()
				if stored := storeUntilRefused(mapped); stored != size {
					t.Errorf("file %d: SIGBUS after %d bytes", i, stored)
				}
			})
		}
		running.Wait()
	}
	for i := range files {
		b.expectStored(fmt.Sprint(i), size, size)
	}
}

func TestMappingIsToldOfAStoreThatCannotBeKept(t *testing.T) {
	const size = 48 << 20
	for limit, room := range map[string]int{"": 32 << 20, "[namespace.n]\npath = 'n'\nmax_bytes = '8M'\n": 8 << 20} {
		c := newCluster(t, smallDevice)
		a, b := c.mount("a"), c.mount("b")
		c.must(os.Mkdir(a.path("n"), 0o755))
		if limit != "" {
			a.configure(limit)
		}
		mapped, unmap := a.mapSparse("n/f", size)
		stored := storeUntilRefused(mapped)
		if stored < room*9/10 || stored > room {
			t.Fatalf("stored %d bytes where %d fit", stored, room)
		}
		// Pages that have their blocks can still be stored to.
		if again := storeUntilRefused(mapped[:stored]); again != stored {
			t.Fatalf("could store %d of %d bytes again", again, stored)
		}
		b.expectStored("n/f", stored, size)
		a.expectStored("n/f", stored, size)
		unmap()
	}
}

func TestMappingThatOnlyLoadsTakesNoSpace(t *testing.T) {
	c := newCluster(t, smallDevice)
	a, b := c.mount("a"), c.mount("b")
	mapped, unmap := a.mapSparse("sparse", 90<<20)
	defer unmap()
	if zeros := 0; raisesSIGBUS(func() { zeros = bytes.Count(mapped, []byte{0}) }) || zeros != len(mapped) {
		t.Fatalf("could not load holes that are larger than the device: %d zeros", zeros)
	}
	raisesSIGBUS(func() { _ = bytes.Count(mapped[:24<<20], []byte{0}) })
	b.write("other", string(make([]byte, 28<<20)))
	c.wantText(c.sh(`stat -c %b b/sparse`), "0\n")
}

func TestMappingsThatOnlyLoadNeverCostAWriteItsSpace(t *testing.T) {
	c := newCluster(t, smallDevice)
	a, b := c.mount("a"), c.mount("b")
	var stop atomic.Bool
	var loaders sync.WaitGroup
	defer loaders.Wait()
	defer stop.Store(true)
	for i := range 4 {
		mapped, unmap := a.mapSparse(fmt.Sprint(i), 1<<30)
		loaders.Go(func() {
			defer unmap()
			for at := 0; !stop.Load(); at = (at + 1<<20) % len(mapped) {
				if raisesSIGBUS(func() { _ = bytes.Count(mapped[at:][:1<<20], []byte{1}) }) {
					t.Error("a load raised SIGBUS on an empty volume")
					return
				}
			}
		})
	}
	for range scaled(3, 100) {
		for _, n := range []*node{a, b} {
			n.write("other", string(make([]byte, 8<<20)))
		}
	}
}

func TestMappingsOfManyFilesShareOneQuota(t *testing.T) {
	const files, size, quota = 5, 6 << 20, 8 << 20
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	c.must(os.Mkdir(a.path("n"), 0o755))
	a.configure("[namespace.n]\npath = 'n'\nmax_bytes = '8M'\n")
	var all [files][]byte
	for i := range all {
		mapped, unmap := a.mapSparse(fmt.Sprint("n/", i), size)
		defer unmap()
		if raisesSIGBUS(func() { _ = bytes.Count(mapped, []byte{1}) }) {
			t.Fatalf("file %d: a load raised SIGBUS with none of the quota in use", i)
		}
		all[i] = mapped
	}
	// The pages that were only loaded give way to a write.
	a.write("n/written", string(make([]byte, size)))
	c.must(os.Remove(a.path("n/written")))
	raisesSIGBUS(func() { _ = bytes.Count(all[files-1], []byte{1}) })

	var stored [files]int
	total := 0
	for i, mapped := range all {
		stored[i] = storeUntilRefused(mapped)
		total += stored[i]
	}
	if total < quota*9/10 || total > quota {
		t.Errorf("stored %v bytes under a quota of %d", stored, quota)
	}
	for i := range all {
		b.expectStored(fmt.Sprint("n/", i), stored[i], size)
	}
}

// A descriptor that is open for writing reads into pinned pages, which each stat from b drops.
func TestMappingKeepsWhatIsReadIntoIt(t *testing.T) {
	const size, skipped, split = 3 << 20, 100, 1<<20 + 7
	c, a, b := pair(t)
	c.sh(`head -c "$1" /dev/urandom > a/source`, fmt.Sprint(size+skipped))
	contents, err := os.ReadFile(a.path("source"))
	c.must(err)
	source := a.open("source", os.O_RDWR)
	fd := int(source.Fd())
	for name, read := range map[string]func(p []byte) (int, error){
		"read":    func(p []byte) (int, error) { return unix.Read(fd, p) },
		"pread":   func(p []byte) (int, error) { return unix.Pread(fd, p, skipped) },
		"readv":   func(p []byte) (int, error) { return unix.Readv(fd, [][]byte{p[:split], p[split:]}) },
		"preadv2": func(p []byte) (int, error) { return unix.Preadv2(fd, [][]byte{p[:split], p[split:]}, skipped, 0) },
	} {
		mapped, unmap := a.mapSparse(name, size+5)
		var stop atomic.Bool
		var looker sync.WaitGroup
		looker.Go(func() {
			for !stop.Load() {
				if _, err := os.Stat(b.path(name)); err != nil {
					t.Error(err)
					return
				}
				time.Sleep(time.Millisecond)
			}
		})
		_, err := source.Seek(skipped, io.SeekStart)
		n, readErr := read(mapped[5:])
		stop.Store(true)
		looker.Wait()
		unmap()
		c.must(errors.Join(err, readErr))
		if n != size {
			t.Fatalf("%s gives %d bytes", name, n)
		}
		b.expect(name, string(make([]byte, 5))+string(contents[skipped:]))
	}
}

// Each page has one word that is written and one that is stored to.
func TestMappingAndWriteKeepEachOthersBytes(t *testing.T) {
	const pages = 256
	c, a, b := pair(t)
	page := os.Getpagesize()
	for round := range scaled(4, 200) {
		name := fmt.Sprint(round)
		mapped, unmap := a.mapSparse(name, pages*page)
		f := a.open(name, os.O_WRONLY)
		word := binary.LittleEndian.AppendUint64(nil, uint64(round+1))
		at := make(chan int)
		c.together(func() error {
			defer close(at)
			return repeat(pages, func(i int) error {
				at <- i
				_, err := f.WriteAt(word, int64(i*page))
				return err
			})()
		}, func() error {
			for i := range at {
				for range 2000 { // long enough to meet the write
					copy(mapped[i*page+page/2:], word)
				}
			}
			return nil
		})
		unmap()
		want := make([]byte, page)
		copy(want, word)
		copy(want[page/2:], word)
		b.expect(name, string(bytes.Repeat(want, pages)))
	}
}
