package structure_test

import (
	"os"
	"path"
	"strings"
	"testing"
)

// layers is the order of the packages, from the lowest up. A name stands for all
// below it that has no entry of its own. A package may import those of its own
// entry, and those of lower layers.
var layers = [][]string{
	{"blockdev", "lock", "internal/sys"},
	{"btree", "lsm", "internal/config"},
	{"internal/volume"},
	{"internal/rpc", "internal/election", "internal/keyfile"},
	{"leader"},
	{"internal/node", "internal/volume/check", "internal/volume/upgrade"},
	{"internal/fs/acl", "internal/fs/heat"},
	{"internal/fs/inode"},
	{"internal/fs/filedata", "internal/fs/changes", "internal/fs/audit"},
	{"internal/catalog"},
	{"internal/fs"},
	{"internal/member"},
	{"archive"},
	{"internal/admin", "client"},
	{"internal/access"},
	{"cmd", "examples"},
	// Tests may import any layer, and only tests can import this one.
	{"internal/testkit", "tests"},
}

// layerOf returns the longest entry that covers a folder, and its place.
func layerOf(t *testing.T, dir string) (entry string, place int) {
	for i, layer := range layers {
		for _, name := range layer {
			if strings.HasPrefix(dir+"/", name+"/") && len(name) > len(entry) {
				entry, place = name, i
			}
		}
	}
	if entry == "" {
		t.Errorf("%s is in no layer", dir)
	}
	return entry, place
}

func TestImportsPointDownTheLayers(t *testing.T) {
	for _, p := range parseModule(t) {
		own, place := layerOf(t, p.dir)
		for _, file := range p.files {
			for _, spec := range file.Imports {
				imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module)
				if !ours {
					continue
				}
				if entry, its := layerOf(t, imported); entry != own && its >= place {
					t.Errorf("%s: %s is not in a lower layer", positions.Position(spec.Pos()), imported)
				}
			}
		}
	}
}

func TestMessagesAreNotInGob(t *testing.T) {
	for _, p := range parseModule(t) {
		for _, file := range p.files {
			for _, spec := range file.Imports {
				if spec.Path.Value == `"encoding/gob"` {
					t.Errorf("%s: with gob, renaming a field changes the protocol; see package rpc", positions.Position(spec.Pos()))
				}
			}
		}
	}
}

// The page names a package by its folder, without the word internal.
func TestTheArchitectureNamesEveryPackage(t *testing.T) {
	page, err := os.ReadFile(path.Join(root, "docs/architecture.md"))
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range parseModule(t) {
		name := "`" + strings.ReplaceAll(p.dir, "internal/", "") + "`"
		if !strings.Contains(string(page), name) {
			t.Errorf("docs/architecture.md does not name %s", name)
		}
	}
}
