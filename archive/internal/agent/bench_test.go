package agent

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/volume/format"
)

func newBench(b *testing.B, dataMiB int64) *site {
	s := newSite(b, dataMiB)
	s.tuning.poll = time.Second
	s.configure(strings.Replace(s.repo("cold"), "data = 2\nparity = 1", "data = 4\nparity = 2", 1) + never)
	s.startAgent()
	return s
}

// rate reports how many units a second work gets through.
func rate(b *testing.B, unit string, units int, work func()) {
	start := time.Now()
	work()
	b.ReportMetric(float64(units)/time.Since(start).Seconds(), unit)
}

func (s *site) stageFiles(inos ...format.Ino) {
	failures, err := s.Agents.StageFiles(s.ctx, inos)
	s.must(errors.Join(append(failures, err)...))
}

func BenchmarkSmallFiles(b *testing.B) {
	const count, read = 100000, 5000
	for b.Loop() {
		s := newBench(b, 1024)
		inos := s.createMany(count, 4*kib)
		s.tasks()
		rate(b, "archived/s", count, func() { s.archive(inos...) })
		b.ReportMetric(float64(s.repos.puts.Load()), "objects")
		s.release(inos...)
		rate(b, "read/s", read, func() {
			for i, ino := range inos[:read] {
				s.expect(ino, random(uint64(i), 4*kib))
			}
		})
		rate(b, "staged/s", count-read, func() { s.stageFiles(inos[read:]...) })
	}
}

func BenchmarkLargeFile(b *testing.B) {
	const size = 2048 // MiB
	for b.Loop() {
		s := newBench(b, size+256)
		ino, buf := s.create(format.RootIno, "f", nil), random(1, mib)
		rate(b, "write-MiB/s", size, func() {
			for i := range uint64(size) {
				s.write(ino, buf, i*mib)
			}
			s.must(s.Node.Commits.Sync(s.ctx))
		})
		rate(b, "archive-MiB/s", size, func() { s.archive(ino) })
		s.release(ino)
		rate(b, "stage-MiB/s", size, func() { s.stageFiles(ino) })
		s.release(ino)
		rate(b, "read-MiB/s", size, func() {
			for i := range uint64(size) {
				_, _, err := s.Read(s.ctx, ino, buf, i*mib, filedata.ReadOptions{})
				s.must(err)
			}
		})
	}
}
