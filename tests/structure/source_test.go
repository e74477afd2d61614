// Package structure_test checks the shape of the source: its layers, its sizes and what it exports.
package structure_test

import (
	"cmp"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
)

const (
	module = "github.com/scout-archive/scout/"
	root   = "../.."
)

// A sourcePackage is one folder, for every platform and build tag, without its generated files.
type sourcePackage struct {
	dir          string // from the root
	files, tests []*ast.File
}

var positions = token.NewFileSet()

var parseOnce = sync.OnceValues(func() ([]*sourcePackage, error) {
	byDir := map[string]*sourcePackage{}
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case slices.Contains([]string{".git", "demo", "dist"}, name) || entry.Name() == "testdata":
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		case path.Ext(name) != ".go":
			return nil
		}
		file, err := parser.ParseFile(positions, path.Join(root, name), nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil || ast.IsGenerated(file) {
			return err
		}
		dir := path.Dir(name)
		p := cmp.Or(byDir[dir], &sourcePackage{dir: dir})
		byDir[dir] = p
		if strings.HasSuffix(name, "_test.go") {
			p.tests = append(p.tests, file)
		} else {
			p.files = append(p.files, file)
		}
		return nil
	})
	return slices.SortedFunc(maps.Values(byDir), func(a, b *sourcePackage) int { return cmp.Compare(a.dir, b.dir) }), err
})

// parseModule returns the packages in the order of their folders.
func parseModule(t *testing.T) []*sourcePackage {
	t.Helper()
	packages, err := parseOnce()
	if err != nil || len(packages) == 0 {
		t.Fatalf("found %d packages: %v", len(packages), err)
	}
	return packages
}

// comment returns the package's opening comment.
func (p *sourcePackage) comment() (text string) {
	for _, file := range p.files {
		text += file.Doc.Text()
	}
	return text
}
