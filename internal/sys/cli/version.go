package cli

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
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

// buildLine is what --version prints first, after the program's name.
func buildLine() string {
	return fmt.Sprintf("%s (%s%s, %s/%s)\n", Version(), commit(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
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
