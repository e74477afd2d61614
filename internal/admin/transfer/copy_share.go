package transfer

import (
	"sync/atomic"
	"time"

	"github.com/zeebo/blake3"
)

// The workers of a shared job all walk the whole source, and take a work lease on each
// unit that they find undone. Only the destination says what is done: a worker comes
// back to the units that were another's until it has had each lease itself. So any of
// them may die, and each that ends has seen the whole copy.

// WorkLeases is where the workers of a job say what they are doing.
type WorkLeases interface {
	// AcquireLease reports false if another worker has the name. A lease ends with its worker.
	AcquireLease(name string) (bool, error)
	// ReleaseLease lets another worker have the name.
	ReleaseLease(name string) error
}

// leasePoll is the time between tries for a work lease that another worker has.
const leasePoll = 100 * time.Millisecond

// A workLease is a unit of work that is this worker's. It is nil in a job that is not shared.
type workLease struct {
	unfinished atomic.Int64
	release    func()
}

// done counts an item as finished, and releases the lease after the last.
func (l *workLease) done() {
	if l != nil && l.unfinished.Add(-1) == 0 {
		l.release()
	}
}

// leaseName returns the name of a unit's work lease, which is the same on all hosts.
func (c *copier) leaseName(kind, path string) string {
	if c.o.Leases == nil {
		return ""
	}
	sum := blake3.Sum256([]byte(c.o.Job + "\x00" + kind + "\x00" + c.a.relative(path)))
	return string(sum[:16])
}

// startUnit starts the items of a unit, unless another worker has it.
func (c *copier) startUnit(unit string, items []item) {
	if c.o.Leases == nil {
		c.start(items)
		return
	}
	paths := make([]string, len(items))
	for i := range items {
		paths[i] = items[i].a.Path
	}
	c.startIfLeased(unit, paths)
}

// startIfLeased starts what is undone of a unit if it gets the work lease, and otherwise leaves it to awaitOthers.
func (c *copier) startIfLeased(unit string, paths []string) {
	if got, err := c.o.Leases.AcquireLease(unit); !c.check(err) || !got {
		for _, path := range paths {
			c.leased.Add(record{unit, path})
		}
		return
	}
	// Both sides are described again, since the last to have the lease may just have finished.
	page := c.dropFailed(c.stat(&c.a, paths))
	items := c.updateExisting(page, c.counterparts(page))
	held := &workLease{release: func() { c.check(c.o.Leases.ReleaseLease(unit)) }}
	// The extra count is this call's, so that the lease is released even if there are no items.
	held.unfinished.Store(int64(len(items)) + 1)
	for i := range items {
		items[i].lease = held
	}
	c.start(items)
	held.done()
}

// awaitOthers returns once each unit that was another worker's is done, by that one or by this.
func (c *copier) awaitOthers() {
	for !c.leased.Empty() && c.pause() {
		waiting := c.leased
		c.leased = newRecords()
		c.runPhase(false, func() {
			var unit string
			var paths []string
			c.check(waiting.Each(func(r record) {
				if r.key != unit && paths != nil {
					c.startIfLeased(unit, paths)
					paths = nil
				}
				unit = r.key
				paths = append(paths, r.path)
			}))
			c.startIfLeased(unit, paths)
		})
		waiting.Close()
	}
}

// pause waits between tries for a work lease, and reports whether the job goes on.
func (c *copier) pause() bool {
	select {
	case <-time.After(leasePoll):
	case <-c.ctx.Done():
	}
	return !c.stopped()
}

// exclusively runs the last phases while no other worker does.
func (c *copier) exclusively(work func()) {
	if c.o.Leases == nil {
		work()
		return
	}
	for unit := c.leaseName("end", c.a.Top); ; {
		got, err := c.o.Leases.AcquireLease(unit)
		if got {
			work()
			err = c.o.Leases.ReleaseLease(unit)
		}
		if !c.check(err) || got || !c.pause() {
			return
		}
	}
}
