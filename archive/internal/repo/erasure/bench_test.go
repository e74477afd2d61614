package erasure

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

const benchSize = 4 << 30

// cycle repeats its bytes for ever.
type cycle []byte

func (c cycle) Read(p []byte) (int, error) { return copy(p, c), nil }

// BenchmarkStream moves 4 GiB through a 10+2 repo. It compares writing with
// writing 1.2 times as many bytes to twelve plain files and syncing them.
func BenchmarkStream(b *testing.B) {
	f := newFixture(b, 10, 2)
	f.placer.cell = cellFor(12)
	source := make(cycle, 1<<20)
	_, _ = f.random.Read(source)
	var plain, put, read, degraded time.Duration
	for b.Loop() {
		plain += f.writePlain(source)
		o := stored{id: repo.NewID()}
		put += f.timed(func() (err error) {
			o.at, _, err = f.Put(b.Context(), o.id, io.LimitReader(source, benchSize))
			return err
		})
		readAll := func() error {
			_, err := f.Read(b.Context(), o.id, o.at, 0, repo.ToEnd, io.Discard)
			return err
		}
		read += f.timed(readAll)
		f.must(errors.Join(os.Remove(f.piece(o, 0)), os.Remove(f.piece(o, 1))))
		degraded += f.timed(readAll)
		f.must(f.Delete(b.Context(), o.id, o.at))
	}
	for name, spent := range map[string]time.Duration{"plain": plain, "put": put, "read": read, "degraded": degraded} {
		b.ReportMetric(float64(b.N)*(benchSize>>20)/spent.Seconds(), name+"-MiB/s")
	}
	b.ReportMetric(100*plain.Seconds()/put.Seconds(), "put-%-of-plain")
}

func (f *fixture) timed(op func() error) time.Duration {
	start := time.Now()
	f.must(op())
	return time.Since(start)
}

func (f *fixture) writePlain(chunk []byte) time.Duration {
	name := func(i int) string { return fmt.Sprintf("%s/plain%d", f.dir, i) }
	spent := f.timed(func() error {
		return cmp.Or(inParallel(sequence(0, 12), func(i int) error {
			file, err := os.Create(name(i))
			for n := 0; n < benchSize/10 && err == nil; n += len(chunk) {
				_, err = file.Write(chunk)
			}
			return errors.Join(err, syncClose(file, nil))
		})...)
	})
	for i := range 12 {
		f.must(os.Remove(name(i)))
	}
	return spent
}
