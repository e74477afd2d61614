package blockdev

import (
	"bytes"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openImage(t *testing.T, size int, o Options) (*file, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "image")
	must(t, os.WriteFile(path, make([]byte, size), 0o600))
	dev, err := Open(path, o)
	must(t, err)
	t.Cleanup(func() { dev.Close() })
	return dev.(*file), path
}

func TestAlignedAndUnalignedMemory(t *testing.T) {
	dev, path := openImage(t, 8*BlockSize, Options{})
	for skew := range 3 {
		out, in := Buffer(3)[skew:][:2*BlockSize], Buffer(3)[2-skew:][:2*BlockSize]
		for i := range out {
			out[i] = byte(i/7 + skew)
		}
		must(t, dev.WriteAt(out, 6))
		must(t, dev.Flush())
		must(t, dev.ReadAt(in, 6))
		image, err := os.ReadFile(path)
		must(t, err)
		if !bytes.Equal(in, out) || !bytes.Equal(image[6*BlockSize:], out) {
			t.Fatalf("skew %d: data differs", skew)
		}
	}
}

func TestOpensDirectAndCloseOnExec(t *testing.T) {
	dev, _ := openImage(t, BlockSize, Options{ReadOnly: true})
	status, _ := unix.FcntlInt(dev.f.Fd(), unix.F_GETFL, 0)
	flags, _ := unix.FcntlInt(dev.f.Fd(), unix.F_GETFD, 0)
	if status&unix.O_DIRECT == 0 || flags&unix.FD_CLOEXEC == 0 {
		t.Errorf("status %#x, flags %#x", status, flags)
	}
	if dev.WriteAt(Buffer(1), 0) == nil {
		t.Error("wrote to a read-only device")
	}
}

func TestEndOfImage(t *testing.T) {
	dev, path := openImage(t, 4*BlockSize+100, Options{})
	for _, at := range []BlockNo{3, 4, 100, 1 << 52, math.MaxUint64} {
		for _, err := range []error{dev.ReadAt(Buffer(2), at), dev.WriteAt(Buffer(2), at)} {
			if !errors.Is(err, errPastEnd) {
				t.Errorf("block %d: %v", at, err)
			}
		}
	}
	if dev.ReadAt(make([]byte, 512), 0) == nil || dev.WriteAt(make([]byte, 512), 0) == nil {
		t.Error("accepted part of a block")
	}
	if size, err := dev.Size(); size != 4 || err != nil {
		t.Fatalf("Size = %d, %v", size, err)
	}
	must(t, os.Truncate(path, 6*BlockSize))
	must(t, dev.WriteAt(Buffer(2), 4))
	if size, err := dev.Size(); size != 6 || err != nil {
		t.Fatalf("Size after growing = %d, %v", size, err)
	}
}

func TestOpenRefuses(t *testing.T) {
	dir := t.TempDir()
	must(t, unix.Mkfifo(dir+"/fifo", 0o600))
	for path, cause := range map[string]string{
		dir + "/missing": "no such file",
		dir:              "is a directory",
		dir + "/fifo":    "not a block device",
	} {
		if _, err := Open(path, Options{}); err == nil || !strings.HasPrefix(err.Error(), "open "+path+": "+cause) {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
	if _, err := Open(dir+"/missing", Options{}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%v does not wrap ErrNotExist", err)
	}
}

func TestFailedFlushStaysFailed(t *testing.T) {
	dev, _ := openImage(t, BlockSize, Options{})
	r, w, err := os.Pipe() // A pipe cannot be flushed.
	must(t, err)
	defer r.Close()
	defer w.Close()
	image := dev.f
	dev.f = w
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if dev.Flush() == nil {
				t.Error("a concurrent flush missed the failure")
			}
		})
	}
	wg.Wait()
	dev.f = image
	if dev.Flush() == nil {
		t.Error("a later flush forgot the failure")
	}
}
