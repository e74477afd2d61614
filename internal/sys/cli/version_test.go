package cli

import (
	"runtime"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
)

func TestVersionNamesTheBuildAndItsFormats(t *testing.T) {
	root := Group("p", "")
	var out strings.Builder
	root.SetArgs([]string{"--version"})
	root.SetOut(&out)
	code := Run(t.Context(), root)
	build, formats, _ := strings.Cut(out.String(), "\n")
	if code != 0 || !strings.HasPrefix(build, "p "+Version()+" (") || !strings.Contains(build, runtime.Version()) {
		t.Errorf("exit %d after %q", code, build)
	}
	want := `volume format 1
volume features ` + format.AllFeatures.String() + `
archive object format 1
stored namespace format 1
erasure piece format 1
erasure mark format 1
S3 trailer format 1
S3 mark format 1
`
	if formats != want {
		t.Errorf("the formats are\n%s", formats)
	}
}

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
