package memtier

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/headroom"
)

// residentBytes asks the kernel how much of the tier's mapping is in memory.
func residentBytes(t *testing.T, tier *Tier) int {
	t.Helper()
	memory := tier.arena.memory
	frames := make([]byte, len(memory)/os.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&memory[0])), uintptr(len(memory)), uintptr(unsafe.Pointer(&frames[0])))
	if errno != 0 {
		t.Fatal(errno)
	}
	return bytes.Count(frames, []byte{1}) * os.Getpagesize()
}

func await(t *testing.T, what string, ready func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !ready(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for", what)
		}
	}
}

// stopPolling stops a tier's own polling of its gauge.
func stopPolling(tier *Tier) {
	tier.sizer.stop()
	tier.sizer.done.Wait()
}

func TestMemoryGoesBackToTheKernelWhenTheHostRunsShort(t *testing.T) {
	root := t.TempDir()
	setAvailable := func(mibs int) {
		text := fmt.Sprintf("MemTotal: %d kB\nMemFree: 0 kB\nMemAvailable: %d kB\n", 10000<<10, mibs<<10)
		next := filepath.Join(root, "next")
		for _, err := range []error{
			os.MkdirAll(filepath.Join(root, "proc"), 0o755), os.WriteFile(next, []byte(text), 0o644),
			os.Rename(next, filepath.Join(root, "proc/meminfo")),
		} {
			if err != nil {
				t.Fatal(err)
			}
		}
	}
	setAvailable(5000)
	r := newReader(t, newTier(t, 64*mib, headroom.New(root).Read))
	r.load(1, 64*mib)
	if got := residentBytes(t, r.Tier); got != 64*mib {
		t.Fatalf("a full tier has %d bytes in memory", got)
	}

	setAvailable(500)
	await(t, "the memory to go back", func() bool { return residentBytes(t, r.Tier) == 0 })
	r.load(1, mib)
	if s := r.Stats(); s.Size+s.Allowed != 0 {
		t.Errorf("while the host is short: %+v", s)
	}

	setAvailable(5000)
	await(t, "the tier to be allowed to grow", func() bool { return r.Stats().Allowed == 64*mib })
	r.load(2, 64*mib)
	if hits := r.pass(2, 64*mib, mib); hits != 1 {
		t.Errorf("the hit rate is %v", hits)
	}
}

func TestOnePollGivesBackWhatIsWantedAndKeepsTheBest(t *testing.T) {
	spare := int64(1 << 40)
	r := newReader(t, newTier(t, 64*mib, plenty))
	stopPolling(r.Tier)
	r.sizer.gauge = func() (int64, bool) { return spare, false }
	r.load(1, 40*mib)
	r.load(2, 24*mib)
	spare = -40 * mib
	r.adjust()
	if got, hits := residentBytes(t, r.Tier), r.pass(2, 24*mib, mib); got != 24*mib || hits != 1 {
		t.Errorf("%d bytes are in memory, and the newer file's hit rate is %v", got, hits)
	}
	spare = -4 * mib
	r.Forget(2)
	r.adjust()
	if residentBytes(t, r.Tier) > 20*mib {
		t.Error("free pages are kept although the host wants them")
	}
	spare, r.started = 1<<40, r.started.Add(-lingerTime)
	r.adjust()
	if residentBytes(t, r.Tier) != 0 {
		t.Error("free pages are kept although nothing has come in for a while")
	}
}

func TestStallsEmptyTheTierAndKeepItSoForAWhile(t *testing.T) {
	stalled := true
	r := newReader(t, newTier(t, 16*mib, plenty))
	stopPolling(r.Tier)
	r.sizer.gauge = func() (int64, bool) { return 1 << 40, stalled }
	r.load(1, 16*mib)
	for range 4 {
		r.adjust()
	}
	stalled = false
	r.adjust()
	if residentBytes(t, r.Tier) != 0 || r.Stats().Allowed != 0 {
		t.Errorf("after four stalls: %+v", r.Stats())
	}
	r.started = r.started.Add(-stallBackoff)
	r.adjust()
	if r.Stats().Allowed != 16*mib {
		t.Errorf("once all is calm: %+v", r.Stats())
	}
}

func TestTrimSparesPagesThatShareALargeFrame(t *testing.T) {
	const frame = 64 << 10
	a, err := newArena(3 * frame / PageSize)
	if err != nil {
		t.Fatal(err)
	}
	defer a.close()
	a.framePages = frame / PageSize
	for range 3 * a.framePages {
		a.bytes(a.take())[0] = 1
	}
	kept := a.framePages + 3
	for p := range 3 * a.framePages {
		if p != kept {
			a.free(p)
		}
	}
	for len(a.warm) > 0 {
		a.trim(5)
	}
	if first, middle, last := a.bytes(0)[0], a.bytes(kept)[0], a.bytes(2 * a.framePages)[0]; first != 0 || middle != 1 || last != 0 {
		t.Errorf("the frames hold %d, %d and %d, want only the middle one kept", first, middle, last)
	}
}
