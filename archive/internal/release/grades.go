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
	// seen is the settled unranked entries that a deferred file keeps on each page. To meet one again is no progress.
	seen map[format.Key]bool
	// exhausted is set once looking further for that grade is in vain, and reachable once it is known not to be.
	exhausted, reachable bool
	// refusal is why the last file was kept online for want of a copy.
	refusal  error
	refusals int
}

// releaseByGrade asks less of the copies in each pass, for as long as room is short. A file whose
// copies lack pieces is nearer to being lost, so the device's copy of it is the last to go.
//
// The round has a check of its own, so no release rests on what an earlier round saw.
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
	// A reader waits, and the copies that are left are below min_parity. If those files stayed,
	// readers would be refused once they had filled the device, though the archive can be read.
	// What they stage is as thinly protected as what goes to make room for it, so no more data
	// than before lacks the device's copy. That is not true of a writer, so this pass is not for one.
	r.beginPass(confirm.Readable)
	clear(r.skipped)
	return r.releaseAll()
}

func (r *round) beginPass(want confirm.Grade) {
	r.want = want
	r.exhausted = false
	r.reachable = false
	r.deferred = map[format.Ino]bool{}
	r.seen = map[format.Key]bool{}
}

// wantsMore reports whether the pass should go on. Files with the lowest grade go only for the call that waits.
func (r *round) wantsMore() bool {
	if r.want == confirm.Readable {
		return !r.exhausted && r.isDemandUnmet()
	}
	return !r.exhausted && r.needsRoom()
}

// labelOf names the version whose copies would supply a file's bytes. For a cut file that is its base.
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
	// A refused file goes to the back of the index, so that others get their turn. In an outage
	// that would happen to every file, and the order of their coolness would be lost. So the
	// pass ends, and leaves the index as it is, if no repo could give any file the grade.
	r.reachable = r.reachable || r.check.CanReach(r.ctx, r.want)
	if !r.reachable {
		r.deferred[f.Ino] = true
		r.exhausted = true
	}
	return false, nil
}

// confirmAhead confirms together the next large files that the round will need, since each has
// objects of its own to read back. It only saves time. Each file is asked about again when its
// turn comes, and is probed again if the evidence has grown old by then.
func (r *round) confirmAhead(next []*candidate) error {
	var labels []format.Label
	excess := r.used - min(r.used, r.percentOfTotal(r.limits.ReleaseTo))
	for _, c := range next[:min(len(next), confirm.GroupSize)] {
		if c.Bytes < largeFile || r.isInUse(c.Ino) || excess == 0 {
			break
		}
		labels = append(labels, labelOf(c.Resident))
		excess -= min(excess, c.Bytes)
	}
	if len(labels) < 2 || r.want == confirm.Readable {
		return nil
	}
	_, err := r.check.Files(r.ctx, labels, r.want)
	return err
}

// noteRefusal follows a round. If files stayed online for want of a confirmed copy, it delays the
// next round, which would otherwise probe the same failed repo at every poll.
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
