// Package confirm gathers the evidence that must come before anything destroys a
// copy: that the file's other copies can be read now. The catalogue's record of a
// copy says only that it once could.
//
// Each object is probed in its repo, which shows that its pieces are there and
// have their length. An object is also read in full, through the checksums of its
// frames, if that has never been done, if it has changed since, or if it has damage
// that has not been measured. Between scrubs, that leaves unseen only rot that
// keeps a piece's length and time.
//
// The probe of an encrypted object also finds its key in the key file as that is now, and
// the reading decrypts all of it.
//
// Evidence belongs to one Check, so none is older than the request that it serves.
//
// Every doubt counts against a copy. A repo that does not answer, a record that cannot be
// read and an object that is lost all give [Unreadable], and the caller then keeps what it
// meant to destroy. The catalogue is told of a loss only when the repo calls it final.
package confirm

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// FreshFor is how long one probe of an object serves the files in it.
	FreshFor = 5 * time.Second
	// skipUnresponsiveFor is how long a repo that did not answer is asked only about files that need it.
	skipUnresponsiveFor = 30 * time.Second
	// GroupSize is how many files are judged together, and parallel is how many of their objects are
	// read at once.
	GroupSize = 8
	parallel  = 4
)

// A Grade is how safe an object, a copy or a file is in the archive.
type Grade int

const (
	// Unreadable has not been shown to be readable.
	Unreadable Grade = iota
	// Readable can be read, but has less parity left than min_parity.
	Readable
	// Redundant lacks pieces, and still has min_parity. A file has one such copy at least.
	Redundant
	// Whole lacks nothing. A file has only such copies.
	Whole
)

// A Verdict is the grade of a file, and what kept it from a better one.
type Verdict struct {
	Grade Grade
	Cause error
}

var errNoCopy = errors.New("the catalogue has no whole copy of it")

// A Confirmer begins checks. It keeps no evidence, and remembers only which repos
// have not been answering. It is safe for concurrent use.
type Confirmer struct {
	catalog  *catalog.Catalog
	policies *policy.Source

	mu           sync.Mutex
	unresponsive map[string]time.Time
}

// New returns the confirmer for the copies that a catalogue records.
func New(c *catalog.Catalog, policies *policy.Source) *Confirmer {
	return &Confirmer{catalog: c, policies: policies, unresponsive: map[string]time.Time{}}
}

func (c *Confirmer) isUnresponsive(name string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.unresponsive[name]) < skipUnresponsiveFor
}

func (c *Confirmer) setUnresponsive(name string, since time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unresponsive[name] = since
}

// A Check is the evidence for one request. It serves one caller at a time.
type Check struct {
	// DryRun keeps what is found out of the catalogue.
	DryRun bool

	confirmer *Confirmer
	policy    *policy.Policy
	catalog   *catalog.Catalog
	objects   map[format.ObjectID]*evidence

	mu sync.Mutex
	// unresponsive has the repos that did not answer, and would take as long over each object.
	unresponsive map[string]error
}

// Begin returns a check with no evidence.
func (c *Confirmer) Begin(ctx context.Context) (*Check, error) {
	p, err := c.policies.Current(ctx)
	return &Check{
		confirmer: c, policy: p, catalog: c.catalog,
		objects: map[format.ObjectID]*evidence{}, unresponsive: map[string]error{},
	}, err
}

// File judges one version of a file. See Files.
func (c *Check) File(ctx context.Context, version format.Label, want Grade) (Verdict, error) {
	verdicts, err := c.Files(ctx, []format.Label{version}, want)
	if err != nil {
		return Verdict{}, err
	}
	return verdicts[0], nil
}

// Files grades the first of some versions, and as many more as it can while the
// evidence stays fresh. The caller acts on those before it asks about the rest.
//
// Nothing is read back for a file that cannot reach want, so only a grade of want or above is evidence.
func (c *Check) Files(ctx context.Context, versions []format.Label, want Grade) ([]Verdict, error) {
	verdicts, err := c.gradeSome(ctx, versions, want, true)
	if err != nil || !verdicts.stale {
		return verdicts.all, err
	}
	// Reading back can take hours, and a disk that was probed before it may have failed since.
	// The caller would then destroy a copy on old evidence, so the same files are graded again.
	// This time an object needs only a probe, unless that shows a change since it was read.
	verdicts, err = c.gradeSome(ctx, versions[:len(verdicts.all)], want, false)
	return verdicts.all, err
}

type verdicts struct {
	all   []Verdict
	stale bool
}

func (c *Check) gradeSome(ctx context.Context, versions []format.Label, want Grade, stopIfStale bool) (v verdicts, err error) {
	began := time.Now()
	for group := range slices.Chunk(versions, GroupSize) {
		some, err := c.gradeGroup(ctx, group, want)
		if err != nil {
			return verdicts{}, err
		}
		v.all = append(v.all, some...)
		v.stale = time.Since(began) > FreshFor
		if v.stale && stopIfStale {
			break
		}
	}
	return v, nil
}

// A file is one version, with the objects of each of its whole copies.
type file struct {
	format.Label
	copies []copies.ObjectList
	Verdict
}

// gradeGroup grades files whose objects are probed and read side by side.
func (c *Check) gradeGroup(ctx context.Context, versions []format.Label, want Grade) ([]Verdict, error) {
	c.evictStale()
	files := make([]*file, len(versions))
	for i, version := range versions {
		files[i] = &file{Label: version}
	}
	moved, err := c.locate(ctx, files)
	for err == nil && len(moved) > 0 {
		// Repos that have not been answering are left out at first, so that a file with a sound copy
		// elsewhere does not wait for them. They are asked only about the files that need them.
		c.gatherAndGrade(ctx, moved, want, c.confirmer.isUnresponsive)
		failed := below(moved, want)
		if want < Whole {
			c.gatherAndGrade(ctx, failed, want, func(string) bool { return false })
		}
		// No lock keeps a file's parts in place. A repack or a rebuild may have moved them out of an
		// object, which gc has then deleted. Such a file has a sound copy in another object, and
		// would be refused for nothing if its copies were not looked up again.
		moved, err = c.locate(ctx, below(failed, want))
	}
	verdicts := make([]Verdict, len(files))
	for i, f := range files {
		verdicts[i] = f.Verdict
	}
	return verdicts, errors.Join(err, ctx.Err())
}

func below(files []*file, want Grade) []*file {
	return slices.DeleteFunc(slices.Clone(files), func(f *file) bool { return f.Grade >= want })
}

// locate looks up the copies of some files, and returns the files for which they are not as last seen.
func (c *Check) locate(ctx context.Context, files []*file) (moved []*file, err error) {
	for _, f := range files {
		now, err := c.catalog.Copies.ObjectLists(ctx, f.Label)
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case err != nil:
			f.Verdict = Verdict{Cause: err} // one damaged inode stops no other
		case len(now) == 0:
			f.Verdict = Verdict{Cause: errNoCopy}
		case !slices.EqualFunc(now, f.copies, copies.ObjectList.Equal):
			f.copies = now
			moved = append(moved, f)
		}
	}
	return moved, nil
}

// gatherAndGrade probes the objects of some files, reads back those that need it, and grades the
// files. It takes the copies in the repos that skip names for unreadable.
func (c *Check) gatherAndGrade(ctx context.Context, files []*file, want Grade, skip func(repo string) bool) {
	asked := map[*file][]copies.ObjectList{}
	var toProbe, toRead []*evidence
	for _, f := range files {
		asked[f] = slices.DeleteFunc(slices.Clone(f.copies), func(in copies.ObjectList) bool { return skip(in.Repo) })
		for _, in := range asked[f] {
			toProbe = append(toProbe, c.evidenceOf(in)...)
		}
	}
	inParallel(toProbe, (*evidence).needsProbe, func(e *evidence) { c.probe(ctx, e) })
	for _, f := range files {
		// Reading back can only lower what a probe has found, so it is spent only on the files that
		// may still reach want.
		reachable := c.gradeFile(f, asked[f]).Grade >= want
		for _, in := range asked[f] {
			worthwhile := reachable && c.gradeCopy(in).Grade > Unreadable
			for _, e := range c.evidenceOf(in) {
				// What a probe takes for lost is read too, so that the loss is recorded and mended.
				if worthwhile || e.Grade == Unreadable {
					toRead = append(toRead, e)
				}
			}
		}
	}
	inParallel(toRead, func(e *evidence) bool { return e.needsReadBack }, func(e *evidence) { c.readBack(ctx, e) })
	for _, f := range files {
		f.Verdict = c.gradeFile(f, asked[f])
	}
}

// inParallel passes to do, once each, the objects that are due.
func inParallel(objects []*evidence, due func(*evidence) bool, do func(*evidence)) {
	var group errgroup.Group
	group.SetLimit(parallel)
	begun := map[*evidence]bool{}
	for _, e := range objects {
		if begun[e] || !due(e) {
			continue
		}
		begun[e] = true
		group.Go(func() error {
			do(e)
			return nil
		})
	}
	_ = group.Wait() // each outcome is in its evidence
}

// gradeFile is that of a file's best copy, but Whole only if all its copies were asked about and are.
func (c *Check) gradeFile(f *file, asked []copies.ObjectList) Verdict {
	best := Unreadable
	var causes []error
	if len(asked) < len(f.copies) {
		causes = append(causes, errors.New("one of its repos has not been answering"))
	}
	for _, in := range asked {
		v := c.gradeCopy(in)
		best = max(best, v.Grade)
		if v.Grade < Whole {
			causes = append(causes, v.Cause)
		}
	}
	if len(causes) == 0 {
		return Verdict{Grade: best}
	}
	return Verdict{Grade: min(best, Redundant), Cause: causes[len(causes)-1]}
}

// gradeCopy is the grade of a copy's worst object.
func (c *Check) gradeCopy(in copies.ObjectList) Verdict {
	worst := Verdict{Grade: Whole}
	for _, e := range c.evidenceOf(in) {
		if e.Grade < worst.Grade {
			worst = e.Verdict
		}
	}
	return worst
}
