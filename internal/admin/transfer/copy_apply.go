package transfer

import (
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// An Action is a change that a dry run would have made.
type Action struct {
	// Path is from the top; "." for that itself.
	Path string
	// Kind is copy, mkdir, link, update or delete.
	Kind string
}

func (c *copier) actionOf(ch *tree.Change) Action {
	kind := [...]string{tree.Make: "copy", tree.Update: "update", tree.Link: "link", tree.Remove: "delete"}[ch.Verb]
	if ch.Verb == tree.Make && ch.IsDir() {
		kind = "mkdir"
	}
	return Action{c.b.fromTop(ch.Path), kind}
}

// apply returns an error or nil for each change, or no list once the job has stopped.
func (c *copier) apply(changes []tree.Change, data []byte) (errs []error) {
	if c.o.DryRun != nil && !c.stopped() {
		for i := range changes {
			c.o.DryRun(c.actionOf(&changes[i]))
		}
		return make([]error, len(changes))
	}
	for len(errs) < len(changes) && !c.stopped() {
		rest, n := changes[len(errs):], 0
		for weight := 0; n < len(rest) && weight < 2*tree.PageBytes; n++ {
			weight += rest[n].WireSize()
		}
		some, err := c.b.Apply(rest[:n], data)
		if !c.check(err) {
			return nil
		}
		errs = append(errs, some...)
	}
	return errs
}

// applyAll reports the changes that fail, and returns how many did not.
func (c *copier) applyAll(changes []tree.Change, data []byte) (done uint64) {
	for i, err := range c.apply(changes, data) {
		gone := changes[i].Verb == tree.Remove && tree.Errno(err) == syscall.ENOENT
		if gone || !c.failed(c.b, changes[i].Path, err) {
			done++
			c.Counts.Bytes.Add(tree.LengthOf(changes[i].Runs))
		}
	}
	return done
}
