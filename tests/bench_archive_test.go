package tests

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

// newArchiveBench has a 10+2 repo. Nodes open the image itself, as the baselines do.
func newArchiveBench(b *testing.B, mibs int, encrypted bool) *repoSite {
	c := newBareCluster(b, clusterOptions{onImage: true, timeout: time.Hour})
	c.image = c.path("volume.img")
	// A device has no holes, and the host fills those of an image one write at a time.
	c.sh(`dd if=/dev/zero of="$1" bs=1M count="$2" oflag=direct status=none; scoutctl mkfs "$1"`, c.image, fmt.Sprint(mibs))
	s := &repoSite{cluster: c, a: c.mount("a")}
	key := ""
	if encrypted {
		key, _ = c.keygen("cold.key")
	}
	s.begin(fmt.Sprintf("[repo.cold]\ntype = \"erasure\"\npath = %q\ndata = 10\nparity = 2\n%s", s.path("cold", "{block}"), key))
	return s
}

func plainAndEncrypted(b *testing.B, benchmark func(b *testing.B, encrypted bool)) {
	b.Run("plain", func(b *testing.B) { benchmark(b, false) })
	b.Run("encrypted", func(b *testing.B) { benchmark(b, true) })
}

// perSecond times work, once the host has nothing left to write.
func perSecond(units int, work func()) float64 {
	unix.Sync()
	began := time.Now()
	work()
	return float64(units) / time.Since(began).Seconds()
}

func (s *repoSite) reportAgentMemory(b *testing.B) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.agent.pid()))
	s.must(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(rest, &kib)
	s.must(err)
	b.ReportMetric(kib/1024, "agent-peak-MiB")
	b.ReportMetric(kib/1024/512, "agent-peak/512MiB")
	b.ReportMetric(0, "ns/op")
}

// plainCopy moves MiB after MiB between an image and twelve plain files, with
// direct I/O and twelve requests in flight, and syncs what it wrote. Outward,
// two of the files repeat data, in the place of parity.
func (s *repoSite) plainCopy(image string, mibs int, outward bool) {
	device, err := os.OpenFile(image, os.O_RDWR|unix.O_DIRECT, 0)
	s.must(err)
	defer device.Close()
	var lanes errgroup.Group
	for lane := range 12 {
		lanes.Go(func() error {
			f, err := os.OpenFile(s.path(fmt.Sprint("plain", lane)), os.O_RDWR|os.O_CREATE|unix.O_DIRECT, 0o600)
			if err != nil {
				return err
			}
			defer f.Close()
			buf := blockdev.Buffer(inode.MaxIO / blockdev.BlockSize)
			for at := lane % 10; at < mibs && err == nil; at += 10 {
				switch {
				case outward && lane >= 10:
					_, err = f.Write(buf)
				case outward:
					_, readErr := device.ReadAt(buf, int64(at)<<20)
					_, err = f.Write(buf)
					err = errors.Join(readErr, err)
				case lane < 10:
					_, readErr := io.ReadFull(f, buf)
					_, err = device.WriteAt(buf, int64(at)<<20)
					err = errors.Join(readErr, err)
				}
			}
			return errors.Join(err, f.Sync())
		})
	}
	s.must(errors.Join(lanes.Wait(), device.Sync()))
}

// BenchmarkArchiveLargeFile moves 4 GiB, or with -short 1 GiB.
func BenchmarkArchiveLargeFile(b *testing.B) { plainAndEncrypted(b, benchmarkLargeFile) }

func benchmarkLargeFile(b *testing.B, encrypted bool) {
	mibs := 4096
	if testing.Short() {
		mibs = 1024
	}
	for b.Loop() {
		s := newArchiveBench(b, mibs+mibs/2+256, encrypted) // a fuller one would have the agent copy the file unasked
		noise := make([]byte, 1<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
		for _, name := range []string{s.a.path("f"), s.path("plain.img")} {
			f, err := os.Create(name)
			for i := 0; i < mibs && err == nil; i++ {
				_, err = f.Write(noise)
			}
			s.must(errors.Join(err, f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close()))
		}
		compare := func(name string, rate float64, baseName string, base float64) {
			b.ReportMetric(rate, name+"-MiB/s")
			b.ReportMetric(base, baseName+"-MiB/s")
			b.ReportMetric(rate/base, name+"/"+baseName)
		}
		stage := func() float64 { return perSecond(mibs, func() { s.ctl("stage", "a/f") }) }
		release := func() float64 { return perSecond(mibs, func() { s.ctl("release", "a/f") }) }
		plainOut := perSecond(mibs, func() { s.plainCopy(s.path("plain.img"), mibs, true) })
		s.require(s.repoStatus("cold", 0).Bytes < 1<<20, "the copy has begun early")
		archived := perSecond(mibs, func() { s.ctl("archive", "a/f") })
		compare("archive", archived, "plain-out", plainOut)
		// The first release reads the objects back, and the second only probes them.
		compare("read-back", release(), "archive", archived)
		plainIn, staged := perSecond(mibs, func() { s.plainCopy(s.path("plain.img"), mibs, false) }), stage()
		compare("stage", staged, "plain-in", plainIn)
		b.ReportMetric(float64(mibs)/release(), "second-release-s")
		s.unmount("cold", 2, 7)
		compare("degraded", stage(), "stage", staged)
		s.reportAgentMemory(b)
	}
}

// BenchmarkArchiveSmallFiles archives 100,000 files of 4 KiB. The baseline is the target.
func BenchmarkArchiveSmallFiles(b *testing.B) { plainAndEncrypted(b, benchmarkSmallFiles) }

func benchmarkSmallFiles(b *testing.B, encrypted bool) {
	const count, target = 100000, 20000
	for b.Loop() {
		s := newArchiveBench(b, 1024, encrypted)
		s.createThroughAPI(b, count, 4<<10)
		s.require(s.repoStatus("cold", 0).Bytes < 40<<20, "the copies have begun early")
		rate := perSecond(count, func() { s.ctl("archive", "-r", "a") })
		b.ReportMetric(rate, "archived/s")
		b.ReportMetric(rate/target, "archived/20000")
		b.ReportMetric(float64(s.repoStatus("cold", 0).Objects), "objects")
		b.ReportMetric(perSecond(count, func() { s.ctl("release", "-r", "a") }), "released/s")
		b.ReportMetric(perSecond(count, func() { s.ctl("stage", "-r", "a") }), "staged/s")
		s.reportAgentMemory(b)
	}
}

// createThroughAPI makes files in directories of 1,000, much faster than a mount could.
func (s *repoSite) createThroughAPI(b *testing.B, count, size int) {
	b.Setenv("SCOUT_STATE_DIR", s.path("state"))
	ctx, data, noise := b.Context(), make([]byte, size), rand.NewChaCha8([32]byte{})
	c, err := member.Join(ctx, s.image, member.Options{})
	s.must(err)
	var dir inode.Attr
	for i := range count {
		if i%1000 == 0 {
			dir, err = batchSession(c).Make(ctx, format.RootIno, fmt.Sprint("d", i), fs.Spec{Mode: uint32(format.Directory) | 0o755})
			s.must(err)
		}
		f, _, err := batchSession(c).Create(ctx, dir.Ino, fmt.Sprint("f", i), fs.Spec{Mode: uint32(format.Regular) | 0o644})
		s.must(err)
		_, _ = noise.Read(data)
		_, err = batchSession(c).Write(ctx, f.Ino(), data, 0, fs.WriteOptions{})
		s.must(errors.Join(err, f.Close(ctx)))
	}
	s.must(c.Close(ctx))
}
