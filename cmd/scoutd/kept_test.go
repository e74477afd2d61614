package main

import (
	"testing"

	"github.com/scout-archive/scout/internal/testkit/compat"
)

func TestCommandsAndFlagsAreKept(t *testing.T) {
	compat.Check(t, "testdata/commands.txt", compat.CommandLines(rootCommand()))
}

func TestTheManualHasEveryCommandAndFlag(t *testing.T) {
	compat.CheckManual(t, rootCommand(), "../../docs/commands.md")
}

func TestFlagsTakeValuesAsPeopleTypeThem(t *testing.T) { compat.CheckSpellings(t, rootCommand()) }
