package datapath_test

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/volume/format"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func block(b byte) []byte {
	p := blockdev.Buffer(1)
	copy(p, bytes.Repeat([]byte{b}, len(p)))
	return p
}

// written returns a file's first block, at a place on the device.
func written(at blockdev.BlockNo) format.Extent {
	return format.Extent{Count: 1, State: format.Written, At: at}
}

var file = datapath.File{Label: format.Label{Ino: 1}, Size: 1 << 20}

func write(t *testing.T, op *datapath.Op, p []byte, offset uint64, e format.Extent) format.Extent {
	t.Helper()
	e, err := op.Write(p, offset, file, e)
	must(t, err)
	op.Submit()
	return e
}

// A recorder notes each write as w, and each flush as f.
type recorder struct {
	blockdev.Device
	log string
}

func newRecorder() *recorder { return &recorder{Device: faulty.NewDisk(256).Attach()} }

func (r *recorder) WriteAt(p []byte, at blockdev.BlockNo) error {
	r.log += "w"
	return r.Device.WriteAt(p, at)
}

func (r *recorder) Flush() error {
	r.log += "f"
	return r.Device.Flush()
}

func TestAWriteReplacesWhatWasReadAhead(t *testing.T) {
	op, got := datapath.New(newRecorder(), new(memtier.Tier), datapath.Options{}).Begin(), blockdev.Buffer(1)
	ahead := func(p []byte, e format.Extent) error {
		_, err := op.Read(p, datapath.File{Label: format.Label{Ino: 1}}, e, 0, blockdev.BlockSize, nil)
		return err
	}
	exact := func(p []byte, e format.Extent) error { return op.ReadExact(p, file, e) }
	must(t, ahead(got, written(10)))
	must(t, ahead(got, written(11)))
	write(t, &op, block(7), 0, written(12))
	for mode, read := range []func([]byte, format.Extent) error{ahead, exact} {
		must(t, read(got, written(12)))
		if !bytes.Equal(got, block(7)) {
			t.Errorf("mode %d reads the old bytes", mode)
		}
	}
}

func TestOnlyNewContentsTakeAFileOutOfTheMemoryTier(t *testing.T) {
	tier, err := memtier.New(1<<20, func() (int64, bool) { return 1 << 30, false })
	must(t, err)
	defer func() { must(t, tier.Close()) }()
	changed, other := memtier.Key{Ino: 1}, memtier.Key{Ino: 2}
	tier.Put(changed, block(1), 0, memtier.Load)
	tier.Put(other, block(2), 0, memtier.Load)
	op := datapath.New(newRecorder(), tier, datapath.Options{}).Begin()
	_, err = op.Move(datapath.File{Label: format.Label{Ino: 2}}, written(12), 11)
	must(t, err)
	write(t, &op, block(7), 0, written(10))
	if tier.Held(changed) != 0 || tier.Held(other) != memtier.PageSize {
		t.Errorf("the tier has %d bytes of the written file and %d of the moved one", tier.Held(changed), tier.Held(other))
	}
}

func TestDrainFlushesOnlyASeparateDeviceThatWasWritten(t *testing.T) {
	for separate, want := range map[bool]string{true: "wf", false: "w"} {
		dev := newRecorder()
		path := datapath.New(dev, new(memtier.Tier), datapath.Options{Separate: separate})
		op := path.Begin()
		write(t, &op, block(7), 0, written(10))
		for _, want := range []bool{!separate, false} {
			if unflushed, err := path.Drain(); err != nil || unflushed != want {
				t.Errorf("separate %v: a flush is still needed: %v, %v", separate, unflushed, err)
			}
		}
		if dev.log != want {
			t.Errorf("separate %v: the device saw %q, want %q", separate, dev.log, want)
		}
	}
}

func TestAbortWaitsForTheOperationsWrites(t *testing.T) {
	dev := newRecorder()
	path := datapath.New(dev, new(memtier.Tier), datapath.Options{Separate: true})
	reader, writer := path.Begin(), path.Begin()
	write(t, &writer, block(7), 0, written(10))
	reader.Abort()
	before := dev.log
	writer.Abort()
	if before != "" || dev.log != "w" {
		t.Errorf("the device saw %q after a reader's abort, and %q after the writer's", before, dev.log)
	}
}

func TestAPartialWriteKeepsTheRestOfAWrittenBlockOnly(t *testing.T) {
	for state, rest := range map[format.ExtentState]byte{format.Written: 7, format.Unwritten: 0} {
		op, got := datapath.New(newRecorder(), new(memtier.Tier), datapath.Options{}).Begin(), blockdev.Buffer(3)
		e := format.Extent{Start: 5, Count: 3, State: format.Written, At: 10}
		write(t, &op, bytes.Repeat([]byte{7}, len(got)), 5*blockdev.BlockSize, e)
		e.State = state
		data := bytes.Repeat([]byte{9}, 2*blockdev.BlockSize)
		write(t, &op, data, 5*blockdev.BlockSize+100, e)
		must(t, op.ReadExact(got, file, e))
		want := bytes.Repeat([]byte{rest}, len(got))
		copy(want[100:], data)
		if !bytes.Equal(got, want) {
			t.Errorf("state %v: the blocks have the wrong bytes", state)
		}
	}
}

func TestOnlyTheMemoryTierServesAnOfflineExtent(t *testing.T) {
	tier, err := memtier.New(1<<20, func() (int64, bool) { return 1 << 30, false })
	must(t, err)
	defer func() { must(t, tier.Close()) }()
	op := datapath.New(newRecorder(), tier, datapath.Options{}).Begin()
	write(t, &op, block(7), 0, written(10))
	_, err = op.Preload(datapath.File{Label: format.Label{Ino: 1, Version: 1}}, written(10))
	must(t, err)
	// In this order, since a read of a newer version drops the older.
	for _, version := range []format.DataVersion{1, 2} {
		want := version == 1
		got := blockdev.Buffer(1)
		found, err := op.Read(got, datapath.File{Label: format.Label{Ino: 1, Version: version}}, format.Extent{Count: 1, State: format.Offline}, 0, 1, nil)
		if err != nil || found != want || bytes.Equal(got, block(7)) != want {
			t.Errorf("version %d: found %v, error %v", version, found, err)
		}
	}
}

func TestAnOperationThatFailsOverwritesNothing(t *testing.T) {
	path := datapath.New(newRecorder(), new(memtier.Tier), datapath.Options{Checksums: true})
	op, got := path.Begin(), blockdev.Buffer(1)
	e := write(t, &op, block(7), 0, written(10))
	for _, p := range [][]byte{block(8), []byte("a part")} {
		_, err := op.Write(p, 0, file, e)
		must(t, err)
		op.Abort()
		must(t, op.ReadExact(got, file, e))
		if !bytes.Equal(got, block(7)) {
			t.Errorf("a write of %d bytes that was not submitted has changed the block", len(p))
		}
	}
}

// A garbler changes a bit of what its next reads return, and leaves the device as it is.
type garbler struct {
	blockdev.Device
	reads int
}

func (g *garbler) ReadAt(p []byte, at blockdev.BlockNo) error {
	err := g.Device.ReadAt(p, at)
	if g.reads > 0 {
		g.reads--
		p[0] ^= 1
	}
	return err
}

func TestABlockIsBadOnlyIfItFailsTwice(t *testing.T) {
	dev := &garbler{Device: newRecorder()}
	path := datapath.New(dev, new(memtier.Tier), datapath.Options{Checksums: true})
	op, got := path.Begin(), blockdev.Buffer(1)
	e := write(t, &op, block(7), 0, written(10))
	must(t, path.WriteBack.Wait())
	dev.reads = 1
	if err := op.ReadExact(got, file, e); err != nil || !bytes.Equal(got, block(7)) {
		t.Errorf("after one bad read, the first byte is %d, and the error %v", got[0], err)
	}
	dev.reads = 2
	if err := op.ReadExact(got, file, e); !datapath.IsMismatch(err) || !errors.Is(err, syscall.EIO) {
		t.Errorf("two bad reads give %v", err)
	}
}
