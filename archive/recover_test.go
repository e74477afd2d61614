package archive

import (
	"testing"

	"github.com/scout-archive/scout/archive/internal/recovery"
)

// Recover converts a fate by its text, so the two sets of constants must agree.
func TestTheFatesAreThoseOfARecovery(t *testing.T) {
	for public, internal := range map[Fate]recovery.Fate{
		FateNoCopy: recovery.NoCopy, FateOlder: recovery.Older, FateNewer: recovery.Newer,
		FateFound: recovery.Found, FateOutside: recovery.Outside,
	} {
		if public != Fate(internal) {
			t.Errorf("%q stands for %q", public, internal)
		}
	}
}
