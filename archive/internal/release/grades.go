package release

import (
	"log/slog"
	"time"

	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/internal/catalog/residency"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxDeferred is how many files a round passes over in search of those with better copies.
	maxDeferred = 256
	// maxRefused is how many a round sends to the back of the index for want of a copy.
	maxRefused = 4096
	// pauseAfterRefusal is how long the watermarks alone begin no round, after one that the repos kept short.
	pauseAfterRefusal = 5 * time.Second
	// logEvery is the least time between two warnings of that.
	logEvery = time.Minute
	// largeFile is the size from which a file's objects are worth reading back beside those of the next files.
	largeFile = 1 << 20
)

// A gradeFilter is the part of a round that lets through only files whose copies have some grade.
type gradeFilter struct {
	check *confirm.Check
	want  confirm.Grade
	// deferred is the files that fell short of it, and keep their place in the index.
	deferred map[format.Ino]bool
	// seen is the settled arrivals that a deferred file keeps on each page. To meet one again is no progress.
	seen map[format.Key]bool
	// exhausted is set once looking further for that grade is in vain, and reachable once it is known not to be.
	exhausted, reachable bool
	// refusal is why the last file was kept online for want of a copy.
	refusal  error
	refusals int
}

// releaseByGrade asks less of the copies in each pass, for as long as room is short.
func (r *round) releaseByGrade() (err error) {
	r.check, err = r.confirmer.Begin(r.ctx)
	if err != nil {
		return err
	}
	r.beginPass(confirm.Whole)
	if err := r.releaseClosed(); err != nil {
		return err
	}
	r.beginPass(confirm.Redundant)
	if err := r.releaseAll(); err != nil || !r.toRead || r.refusal == nil {
		return err
	}
	// The repo is too degraded to take new objects, and readers would be refused
	// once they had filled the device. What they stage is as thinly protected as
	// what goes to make room for it, so no more data than before lacks the device's copy.
	r.beginPass(confirm.Readable)
	clear(r.skipped)
	return r.releaseAll()
}

func (r *round) beginPass(want confirm.Grade) {
	r.want, r.exhausted, r.reachable = want, false, false
	r.deferred, r.seen = map[format.Ino]bool{}, map[format.Key]bool{}
}

// wantsMore reports whether the pass should go on. Files with the lowest grade go only for the call that waits.
func (r *round) wantsMore() bool {
	if r.want == confirm.Readable {
		return !r.exhausted && r.isDemandUnmet()
	}
	return !r.exhausted && r.needsRoom()
}

func labelOf(f *residency.Resident) format.Label { return format.Label{Ino: f.Ino, Version: f.Source} }

// hasGrade reports whether a file's copies have the grade of the pass. If not, it may defer the file.
func (r *round) hasGrade(f *residency.Resident) (bool, error) {
	v, err := r.check.File(r.ctx, labelOf(f), r.want)
	if err != nil || v.Grade >= r.want {
		return err == nil, err
	}
	if r.want == confirm.Whole {
		r.deferred[f.Ino] = true
		r.exhausted = len(r.deferred) >= maxDeferred
		return false, nil
	}
	r.refusal = v.Cause
	r.refusals++
	r.exhausted = r.refusals%maxRefused == 0
	// A refused file goes to the back of the index, so that others get their turn.
	// In an outage that would happen to every file, and lose the order of their coolness.
	r.reachable = r.reachable || r.check.CanReach(r.ctx, r.want)
	if !r.reachable {
		r.deferred[f.Ino], r.exhausted = true, true
	}
	return false, nil
}

// confirmAhead confirms together the next large files that the round will need, since each has objects of its own.
func (r *round) confirmAhead(next []*candidate) error {
	var labels []format.Label
	excess := r.used - min(r.used, r.percentOfTotal(r.limits.ReleaseTo))
	for _, c := range next[:min(len(next), confirm.GroupSize)] {
		if c.Bytes < largeFile || r.isInUse(c.Ino) || excess == 0 {
			break
		}
		labels, excess = append(labels, labelOf(c.Resident)), excess-min(excess, c.Bytes)
	}
	if len(labels) < 2 || r.want == confirm.Readable {
		return nil
	}
	_, err := r.check.Files(r.ctx, labels, r.want)
	return err
}

// noteRefusal follows a round.
func (r *round) noteRefusal() {
	if r.refusal == nil || !r.needsRoom() || r.ctx.Err() != nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastRefusal = time.Now()
	if time.Since(r.lastWarning) > logEvery {
		r.lastWarning = r.lastRefusal
		r.log.Warn("files stay online, since their archive copies could not be confirmed", slog.String("error", r.refusal.Error()))
	}
}
