package datapath_test

import (
	"bytes"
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
	op, got := datapath.New(newRecorder(), false, new(memtier.Tier)).Begin(), blockdev.Buffer(1)
	must(t, op.Read(got, 10, datapath.Ahead))
	must(t, op.Read(got, 11, datapath.Ahead))
	must(t, op.Write(block(7), 12, nil))
	for _, mode := range []datapath.ReadMode{datapath.Ahead, datapath.Exact} {
		must(t, op.Read(got, 12, mode))
		if !bytes.Equal(got, block(7)) {
			t.Errorf("mode %d reads the old bytes", mode)
		}
	}
}

func TestOnlyNewContentsTakeAFileOutOfTheMemoryTier(t *testing.T) {
	tier, err := memtier.New(1<<20, func() (int64, bool) { return 1 << 30, false })
	must(t, err)
	defer func() { must(t, tier.Close()) }()
	written, other := memtier.Key{Ino: 1}, memtier.Key{Ino: 2}
	tier.Put(written, block(1), 0, memtier.Load)
	tier.Put(other, block(2), 0, memtier.Load)
	op := datapath.New(newRecorder(), false, tier).Begin()
	must(t, op.WriteMoved(block(2), 11))
	must(t, op.Write(block(7), 10, []format.Ino{1}))
	if tier.Held(written) != 0 || tier.Held(other) != memtier.PageSize {
		t.Errorf("the tier has %d bytes of the written file and %d of the moved one", tier.Held(written), tier.Held(other))
	}
}

func TestDrainFlushesOnlyASeparateDeviceThatWasWritten(t *testing.T) {
	for separate, want := range map[bool]string{true: "wf", false: "w"} {
		dev := newRecorder()
		path := datapath.New(dev, separate, new(memtier.Tier))
		op := path.Begin()
		must(t, op.Write(block(7), 10, nil))
		must(t, path.Drain())
		must(t, path.Drain())
		if dev.log != want {
			t.Errorf("separate %v: the device saw %q, want %q", separate, dev.log, want)
		}
	}
}

func TestAbortWaitsForTheOperationsWrites(t *testing.T) {
	dev := newRecorder()
	path := datapath.New(dev, true, new(memtier.Tier))
	reader, writer := path.Begin(), path.Begin()
	must(t, writer.Write(block(7), 10, nil))
	reader.Abort()
	before := dev.log
	writer.Abort()
	if before != "" || dev.log != "w" {
		t.Errorf("the device saw %q after a reader's abort, and %q after the writer's", before, dev.log)
	}
}
