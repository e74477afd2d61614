package coolness

import (
	"cmp"
	"flag"
	"testing"
	"time"

	"github.com/google/btree"
)

var firstSeed = flag.Uint64("seed", 1001, "the first of the seeds that BenchmarkStaged replays")

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

type simFile struct {
	id      int
	size    int64
	history History
	arrived time.Time
	rank    Rank
	online  bool
	opens   int
}

// device releases closed files as the agent does: from 85% full down to 75%,
// looking only at the first file of each class.
type device struct {
	measure      Measure
	index        [Classes]*btree.BTreeG[*simFile]
	used, staged int64
}

func (d *device) open(f *simFile, now time.Time, write bool) {
	d.index[f.rank.Class].Delete(f)
	f.opens++
	if f.online {
		return
	}
	f.online, f.arrived = true, now
	d.used += f.size
	if !write {
		d.staged += f.size
	}
	if d.used > deviceBytes*85/100 {
		for d.used > deviceBytes*75/100 && d.releaseCoolest(now) {
		}
	}
}

func (d *device) close(f *simFile, u use) {
	f.history.Add(epoch.Add(u.at), u.lasts)
	f.opens--
	if f.opens == 0 {
		f.rank = d.measure.Rank(f.history, f.arrived)
		d.index[f.rank.Class].ReplaceOrInsert(f)
	}
}

func (d *device) releaseCoolest(now time.Time) bool {
	var coolest *simFile
	for _, class := range d.index {
		if f, ok := class.Min(); ok && (coolest == nil || f.rank.Coolness(now) > coolest.rank.Coolness(now)) {
			coolest = f
		}
	}
	if coolest == nil {
		return false
	}
	d.index[coolest.rank.Class].Delete(coolest)
	coolest.online = false
	d.used -= coolest.size
	return true
}

// replay returns the bytes that the trace stages under a measure.
func (t *trace) replay(m Measure) int64 {
	d := &device{measure: m}
	for c := range d.index {
		d.index[c] = btree.NewG(16, func(a, b *simFile) bool {
			return cmp.Or(a.rank.At.Compare(b.rank.At), a.id-b.id) < 0
		})
	}
	files := make([]simFile, len(t.sizes))
	for i, size := range t.sizes {
		files[i] = simFile{id: i, size: size}
	}
	end := func(i int) time.Duration { return t.uses[i].at + t.uses[i].lasts }
	open := btree.NewG(16, func(i, j int) bool { return cmp.Or(cmp.Compare(end(i), end(j)), i-j) < 0 })
	for i, u := range t.uses {
		for j, ok := open.Min(); ok && end(j) <= u.at; j, ok = open.Min() {
			open.DeleteMin()
			d.close(&files[t.uses[j].file], t.uses[j])
		}
		d.open(&files[u.file], epoch.Add(u.at), u.write)
		open.ReplaceOrInsert(i)
	}
	return d.staged
}

// firstReads returns the bytes that any measure must stage: those of files that start offline.
func (t *trace) firstReads() (total int64) {
	seen := make([]bool, len(t.sizes))
	for _, u := range t.uses {
		if !seen[u.file] && !u.write {
			total += t.sizes[u.file]
		}
		seen[u.file] = true
	}
	return total
}

// BenchmarkStaged reports the GiB staged under each measure, as the mean of ten seeds.
func BenchmarkStaged(b *testing.B) {
	const seeds = 10
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			for b.Loop() {
				staged := map[string]int64{}
				for seed := range uint64(seeds) {
					t := w.trace(*firstSeed + seed)
					staged["floor"] += t.firstReads()
					for _, m := range []Measure{Default, ONFS, LRU} {
						staged[m.String()] += t.replay(m)
					}
				}
				for name, bytes := range staged {
					b.ReportMetric(float64(bytes)/seeds/(1<<30), "GiB-"+name)
				}
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}
