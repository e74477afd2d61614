package main

import (
	"reflect"
	"testing"

	"github.com/scout-archive/scout/internal/testkit/compat"
)

func TestCommandsAndFlagsAreKept(t *testing.T) {
	compat.Check(t, "testdata/commands.txt", compat.CommandLines(rootCommand()))
}

// recordNames tells apart the records of a command that prints several, by their field kind.
var recordNames = map[reflect.Type]string{
	reflect.TypeFor[fault](): "problem", reflect.TypeFor[checkSummary](): "summary",
	reflect.TypeFor[damagedObject](): "object", reflect.TypeFor[affectedFile](): "file", reflect.TypeFor[upkeepSummary](): "summary",
}

func TestJSONFieldsAreKept(t *testing.T) {
	var lines []string
	for _, cmd := range compat.Commands(rootCommand()) {
		flag := cmd.Flags().Lookup("json")
		if flag == nil {
			continue
		}
		for _, record := range flag.Value.(jsonFlag).out.types {
			for _, field := range compat.Fields(record) {
				lines = append(lines, verb(cmd)+": "+recordNames[record]+field)
			}
		}
	}
	compat.Check(t, "testdata/json.txt", lines)
}

func TestTheManualHasEveryCommandAndFlag(t *testing.T) {
	compat.CheckManual(t, rootCommand(), "../../docs/commands.md", "../../docs/copy-and-find.md")
}

func TestFlagsTakeValuesAsPeopleTypeThem(t *testing.T) { compat.CheckSpellings(t, rootCommand()) }

func TestAnOwnerWithThousandsIsNotTakenForRoot(t *testing.T) {
	for text, refused := range map[string]bool{"1,000": true, "ann,1,001": true, "1,100": false, "1000,0": false} {
		if err := findCommand().Flags().Set("user", text); (err != nil) != refused {
			t.Errorf("--user %s: %v", text, err)
		}
	}
}
