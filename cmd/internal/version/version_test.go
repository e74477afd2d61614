package version

import (
	"runtime"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestVersionNamesTheBuildAndItsFormats(t *testing.T) {
	root := cli.Group("p", "")
	var out strings.Builder
	root.SetArgs([]string{"--version"})
	root.SetOut(&out)
	code := cli.Run(t.Context(), root, Formats())
	build, formats, _ := strings.Cut(out.String(), "\n")
	if code != 0 || !strings.HasPrefix(build, "p "+cli.Version()+" (") || !strings.Contains(build, runtime.Version()) {
		t.Errorf("exit %d after %q", code, build)
	}
	want := `volume format 1
volume features ` + format.AllFeatures.String() + `
archive object format 1
stored namespace format 1
encrypted object format 1
erasure piece format 1
erasure mark format 2
S3 trailer format 1
S3 mark format 2
protocols 2 to 2
`
	if formats != want {
		t.Errorf("the formats are\n%s", formats)
	}
}
