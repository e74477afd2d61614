// Scoutctl makes, checks and administers Scout volumes, and moves files between
// a volume and its archive.
//
// Commands that name a device work on it directly. The rest ask the scoutd that
// serves the mount, over its control socket.
package main

import (
	"context"
	"os"

	"github.com/scout-archive/scout/internal/cli"
)

func main() {
	os.Exit(cli.Run(context.Background(), cli.Group("scoutctl", "Make, inspect and administer Scout volumes",
		mkfsCommand(),
	)))
}
