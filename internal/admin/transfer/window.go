package transfer

import (
	"math"
	"time"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/sys/units"
)

// A Window says which modification times count as the same. It is the flag --modify-window.
// The zero Window compares them as finely as both file systems keep them.
type Window struct {
	given bool
	// span is negative for exact times.
	span time.Duration
}

// Set implements pflag.Value. It takes what rsync does, which is whole seconds or -1, and durations too.
func (w *Window) Set(text string) (err error) {
	seconds, notNumber := units.ParseInteger(text)
	span := time.Duration(seconds) * time.Second
	if notNumber != nil || seconds < math.MinInt32 || seconds > math.MaxInt32 {
		span, err = units.ParseDuration(text)
	}
	if err == nil {
		*w = Window{true, span}
	}
	return err
}

// String implements pflag.Value.
func (w *Window) String() string {
	if !w.given {
		return ""
	}
	return w.span.String()
}

// Type implements pflag.Value.
func (*Window) Type() string { return "seconds" }

// sameTime reports whether two files count as modified at the same time.
func (w Window) sameTime(a, b *tree.Entry) bool {
	x, y := a.Mtime, b.Mtime
	switch {
	case x == y:
		return true
	case !w.given:
		return isCoarseCopy(a, y) || isCoarseCopy(b, x)
	case w.span < 0:
		return false
	case w.span%time.Second == 0: // as rsync does, which looks at no fractions
		x.Nsec, y.Nsec = 0, 0
	}
	return x.Time().Sub(y.Time()).Abs() <= w.span
}

// isCoarseCopy reports whether a file's mtime is what its file system would keep of a time.
//
// No call tells how fine a file system's times are, and to try it out would be a write. But the kernel cuts
// the ctime as short as the mtime, and no program can choose that. So a round mtime
// that a program has set in a fine file system does not hide a change within the same second.
func isCoarseCopy(e *tree.Entry, of tree.Time) bool {
	for unit := int64(time.Second); unit >= 100; unit /= 10 {
		if e.Ctime.Nsec%unit == 0 && e.Mtime == (tree.Time{Sec: of.Sec, Nsec: of.Nsec - of.Nsec%unit}) {
			return true
		}
	}
	return false
}
