package main

import (
	"testing"

	"github.com/scout-archive/scout/internal/testkit/kept"
)

func TestCommandsAndFlagsAreKept(t *testing.T) {
	kept.Check(t, "testdata/commands.txt", kept.CommandLines(rootCommand()))
}

func TestTheManualHasEveryCommandAndFlag(t *testing.T) {
	kept.CheckManual(t, rootCommand(), "../../docs/commands.md")
}
