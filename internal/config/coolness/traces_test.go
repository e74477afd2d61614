package coolness

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"time"
)

const (
	deviceBytes = 1 << 40
	day         = 24 * time.Hour
	traceLength = 90 * day
)

// use is one open of a file. A file that is not first written starts offline.
type use struct {
	at, lasts time.Duration
	file      int
	write     bool
}

// trace is what the users of a 1 TiB device do in 90 days.
type trace struct {
	rng   *rand.Rand
	sizes []int64
	uses  []use
}

// A workload adds files and their uses to a trace. Its sizes are shares of the device, times scale.
type workload struct {
	name string
	add  func(t *trace, scale float64)
}

var workloads = []workload{
	{"periodic", (*trace).periodicJobs},
	{"scans", (*trace).scans},
	{"hotset", (*trace).hotSet},
	{"projects", (*trace).projects},
	{"mix", (*trace).mix},
}

func (w workload) trace(seed uint64) *trace {
	t := &trace{rng: rand.New(rand.NewPCG(seed, 0))}
	w.add(t, 1)
	t.uses = slices.DeleteFunc(t.uses, func(u use) bool { return u.at >= traceLength })
	slices.SortStableFunc(t.uses, func(a, b use) int { return cmp.Compare(a.at, b.at) })
	return t
}

// files makes files, of 200 MiB at the median, that add up to a share of the device.
func (t *trace) files(share float64) (made []int) {
	for left := int64(share * deviceBytes); left > 0; {
		size := int64(min(t.logNormal(200<<20, 1.2), 20<<30))
		made, t.sizes = append(made, len(t.sizes)), append(t.sizes, size)
		left -= size
	}
	return made
}

func (t *trace) logNormal(median, sigma float64) float64 {
	return median * math.Exp(sigma*t.rng.NormFloat64())
}

func (t *trace) pause(mean time.Duration) time.Duration {
	return time.Duration(t.rng.ExpFloat64() * float64(mean))
}

// pass goes through files one after another, at a rate in bytes a second, and returns when it ends.
func (t *trace) pass(at time.Duration, files []int, rate float64, write bool) time.Duration {
	for _, f := range files {
		lasts := time.Duration(float64(t.sizes[f])/rate*float64(time.Second)) + time.Millisecond
		t.uses = append(t.uses, use{at, lasts, f, write})
		at += lasts
	}
	return at
}

// look is a person's use of a file: one to three opens, about a minute apart.
func (t *trace) look(at time.Duration, file int) {
	for range 1 + t.rng.IntN(3) {
		at = t.pass(at, []int{file}, t.logNormal(100<<20, 1), false) + t.pause(time.Minute)
	}
}

// periodicJobs read their inputs in order, each at its own speed, and write
// results that nobody reads. Each run replaces a few inputs. Together the
// inputs are a third larger than the device.
func (t *trace) periodicJobs(scale float64) {
	for _, job := range []struct {
		period time.Duration
		share  float64
	}{
		{time.Hour, 0.02}, {6 * time.Hour, 0.05}, {day, 0.12}, {day, 0.12}, {day, 0.12},
		{7 * day, 0.3}, {7 * day, 0.3}, {7 * day, 0.3},
	} {
		inputs, rate := t.files(job.share*scale), t.logNormal(150<<20, 0.7)
		for at := time.Duration(t.rng.Int64N(int64(job.period))); at < traceLength; at += job.period {
			fresh := t.files(job.share * scale * 0.02)
			inputs = append(inputs[min(len(fresh), len(inputs)):], fresh...)
			end := t.pass(t.pass(at, fresh, 500<<20, true), inputs, rate, false)
			t.pass(end, t.files(job.share*scale*0.03), 500<<20, true)
		}
	}
}

// scans read a stretch of a large archive once, every three days or so, while
// people go on using a set of files half the size of the device.
func (t *trace) scans(scale float64) {
	archive, working := t.files(30*scale), t.files(0.5*scale)
	for at := t.pause(3 * day); at < traceLength; at += t.pause(3 * day) {
		n := int(float64(len(archive)) / 30 * (0.2 + t.rng.Float64()))
		from := t.rng.IntN(len(archive) - n)
		t.pass(at, archive[from:from+n], t.logNormal(300<<20, 0.7), false)
	}
	for _, f := range working {
		for at := t.pause(2 * day); at < traceLength; at += t.pause(2 * day) {
			t.look(at, f)
		}
	}
}

// hotSet has people choose among ten devices' worth of files by Zipf's law.
// Each day one file in fifty trades its popularity with another.
func (t *trace) hotSet(scale float64) {
	files := t.files(10 * scale)
	upTo, total := make([]float64, len(files)), 0.0
	for i := range files {
		total += math.Pow(float64(i+1), -0.9)
		upTo[i] = total
	}
	for start := time.Duration(0); start < traceLength; start += day {
		for range int(1500 * scale) {
			t.look(start+time.Duration(t.rng.Int64N(int64(day))), files[sort.SearchFloat64s(upTo, t.rng.Float64()*total)])
		}
		for range len(files) / 100 {
			i, j := t.rng.IntN(len(files)), t.rng.IntN(len(files))
			files[i], files[j] = files[j], files[i]
		}
	}
}

// projects arrive about daily. Each writes its data, reads parts of it at ever
// longer intervals, and is then dropped: here past use is a poor guide, and
// recent use a good one.
func (t *trace) projects(scale float64) {
	for start := t.pause(day); start < traceLength; start += t.pause(day) {
		files, rate := t.files(min(t.logNormal(0.1, 0.7), 0.5)*scale), t.logNormal(150<<20, 0.7)
		at, mean := t.pass(start, files, 500<<20, true), 6*time.Hour
		for t.rng.Float64() < 0.85 && at < traceLength {
			part := 0.3 + 0.7*t.rng.Float64()
			read := slices.DeleteFunc(slices.Clone(files), func(int) bool { return t.rng.Float64() > part })
			at, mean = t.pass(at+t.pause(mean), read, rate, false), mean*3/2
		}
	}
}

func (t *trace) mix(scale float64) {
	t.periodicJobs(scale / 4)
	t.scans(scale / 4)
	t.hotSet(scale / 4)
	t.projects(scale / 4)
}
