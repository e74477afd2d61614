package cli

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/volume/format"
)

// release is set by the linker when a package is built.
var release string

// Version names this build: by its package's version, or else by what the go
// command found in git, which is a tag or a date and a commit.
func Version() string {
	info, _ := debug.ReadBuildInfo()
	return versionOf(release, info)
}

func versionOf(release string, info *debug.BuildInfo) string {
	if info == nil {
		info = new(debug.BuildInfo)
	}
	version := cmp.Or(release, strings.TrimPrefix(info.Main.Version, "v"))
	if version == "" || version == "(devel)" {
		return "devel"
	}
	return version
}

// versionText is what --version prints after the program's name.
func versionText() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s (%s%s, %s/%s)\n", Version(), commit(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	fmt.Fprintf(&text, "volume format %d\n", format.Version)
	fmt.Fprintf(&text, "volume features %s\n", format.AllFeatures)
	for _, f := range archive.Formats() {
		fmt.Fprintf(&text, "%s format %d\n", f.Name, f.Version)
	}
	return text.String()
}

// commit is empty for a build from outside git.
func commit() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			if s.Key == "vcs.revision" {
				return fmt.Sprintf("commit %.12s, ", s.Value)
			}
		}
	}
	return ""
}
