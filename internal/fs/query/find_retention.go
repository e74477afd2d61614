package query

import (
	"math"

	"github.com/scout-archive/scout/internal/volume/format"
)

// RetentionTests are the tests of a Filter that ask whether a file may be changed. Only regular files pass them.
type RetentionTests struct {
	Retained, Unretained bool
	Held, Unheld         bool
	// Ended asks for a file that has been retained with its present contents, and is no longer.
	Ended bool
}

// Any reports whether there is a test.
func (t RetentionTests) Any() bool { return t != RetentionTests{} }

func (t RetentionTests) passes(in *format.Inode) bool {
	r := in.Retention
	switch {
	case t.Retained && !r.Retained, t.Unretained && r.Retained, t.Held && !r.Held, t.Unheld && r.Held:
		return false
	case t.Ended && (r.Retained || r.Until == 0):
		return false
	}
	return !t.Any() || in.Type() == format.Regular
}

func (t RetentionTests) spans() []span {
	if !t.Retained && !t.Held {
		return nil
	}
	return []span{traitSpan(format.TraitRetention, 0, math.MaxUint64)}
}
