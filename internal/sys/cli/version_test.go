package cli

import (
	"runtime/debug"
	"testing"
)

func TestAPackagesVersionComesBeforeGits(t *testing.T) {
	for _, c := range []struct{ release, module, want string }{
		{"1.2.0", "v1.1.0", "1.2.0"},
		{"", "v1.1.0", "1.1.0"},
		{"", "v0.0.0-20260102030405-0123456789ab+dirty", "0.0.0-20260102030405-0123456789ab+dirty"},
		{"", "(devel)", "devel"},
		{"", "", "devel"},
	} {
		if got := versionOf(c.release, &debug.BuildInfo{Main: debug.Module{Version: c.module}}); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
