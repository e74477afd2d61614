// Package version lists the stored formats that this build reads and the protocols that it speaks, for both programs' --version.
package version

import (
	"fmt"
	"strings"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Formats returns a line for each format of the volume and of the repos, and one for the protocols.
func Formats() string {
	var text strings.Builder
	fmt.Fprintf(&text, "volume format %d\n", format.Version)
	fmt.Fprintf(&text, "volume features %s\n", format.AllFeatures)
	for _, f := range archive.Formats() {
		fmt.Fprintf(&text, "%s format %d\n", f.Name, f.Version)
	}
	fmt.Fprintf(&text, "protocols %d to %d\n", rpc.OldestProtocol, rpc.Protocol)
	return text.String()
}
