package transfer

import (
	"sync/atomic"
	"time"

	"github.com/zeebo/blake3"
)

// The workers of a shared job all walk the whole source, and claim the units that
// they find undone. Only the destination says what is done: a worker comes back
// to the units that were another's until it has had each claim itself. So any of
// them may die, and each that ends has seen the whole copy.

// sharePoll is the time between tries for a claim that another worker has.
const sharePoll = 100 * time.Millisecond

// A claim is a unit of work that is this worker's. A nil claim is one in a job that is not shared.
type claim struct {
	left    atomic.Int64
	release func()
}

func (c *claim) done() {
	if c != nil && c.left.Add(-1) == 0 {
		c.release()
	}
}

// unit returns the name of a claim, which is the same on all hosts.
func (c *copier) unit(kind, path string) string {
	if c.o.Leases == nil {
		return ""
	}
	sum := blake3.Sum256([]byte(c.o.Job + "\x00" + kind + "\x00" + c.a.below(path)))
	return string(sum[:16])
}

// take starts the items of a unit, unless another worker has it.
func (c *copier) take(unit string, items []item) {
	if c.o.Leases == nil {
		c.start(items)
		return
	}
	paths := make([]string, len(items))
	for i := range items {
		paths[i] = items[i].a.Path
	}
	c.claim(unit, paths)
}

func (c *copier) claim(unit string, paths []string) {
	if got, err := c.o.Leases.AcquireLease(unit); !c.ok(err) || !got {
		for _, path := range paths {
			c.theirs.Add(record{unit, path})
		}
		return
	}
	page := c.sound(c.stat(&c.a, paths))
	items := c.lacking(page, c.counterparts(page)) // the last to have the claim may just have finished
	held := &claim{release: func() { c.ok(c.o.Leases.ReleaseLease(unit)) }}
	held.left.Store(int64(len(items)) + 1)
	for i := range items {
		items[i].claim = held
	}
	c.start(items)
	held.done()
}

// awaitOthers returns once each unit that was another worker's is done, by that one or by this.
func (c *copier) awaitOthers() {
	for !c.theirs.Empty() && c.pause() {
		waiting := c.theirs
		c.theirs = newRecords()
		c.phase(false, func() {
			var unit string
			var paths []string
			c.ok(waiting.Each(func(r record) {
				if r.key != unit && paths != nil {
					c.claim(unit, paths)
					paths = nil
				}
				unit, paths = r.key, append(paths, r.path)
			}))
			c.claim(unit, paths)
		})
		waiting.Close()
	}
}

func (c *copier) pause() bool {
	select {
	case <-time.After(sharePoll):
	case <-c.ctx.Done():
	}
	return !c.over()
}

// alone runs the last phases while no other worker does.
func (c *copier) alone(work func()) {
	if c.o.Leases == nil {
		work()
		return
	}
	for unit := c.unit("end", c.a.Top); ; {
		got, err := c.o.Leases.AcquireLease(unit)
		if got {
			work()
			err = c.o.Leases.ReleaseLease(unit)
		}
		if !c.ok(err) || got || !c.pause() {
			return
		}
	}
}

// A WorkLeases is where the workers of a job say what they are doing.
type WorkLeases interface {
	// AcquireLease reports false if another worker has the name. A claim ends with its worker.
	AcquireLease(name string) (bool, error)
	ReleaseLease(name string) error
}
