package structure_test

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// public is the packages that other modules can import. What they export is kept for good.
var public = []string{"archive", "blockdev", "btree", "client", "leader", "lock", "lock/filelock", "lsm"}

// loadCompiled returns the types of a package.
func loadCompiled(t *testing.T, dir string) *types.Package {
	t.Helper()
	// As the programs are built, so that it finds them in the build cache.
	cmd := exec.Command("go", "list", "-trimpath", "-buildvcs=false", "-export", "-f", "{{.Export}}", module+dir)
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=0"), t.Output()
	export, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	open := func(string) (io.ReadCloser, error) { return os.Open(strings.TrimSpace(string(export))) }
	pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", open).Import(module + dir)
	if err != nil {
		t.Fatal(err)
	}
	return pkg
}

func TestNoOtherPackageCanBeImported(t *testing.T) {
	var importable []string
	for _, p := range parseModule(t) {
		if len(p.files) > 0 && p.files[0].Name.Name != "main" && !isInternal(p.dir) {
			importable = append(importable, p.dir)
		}
	}
	if !slices.Equal(importable, public) {
		t.Errorf("other modules can import %q; all but %q belong under internal", importable, public)
	}
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

func TestTheAPIIsAsRecorded(t *testing.T) {
	for _, dir := range public {
		t.Run(dir, func(t *testing.T) {
			checkRecord(t, filepath.Join(root, dir, "testdata/api.txt"), features(t, loadCompiled(t, dir)))
		})
	}
}

func checkRecord(t *testing.T, file string, have []string) {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range recorded {
		if !slices.Contains(have, line) {
			t.Errorf("this has gone or changed, which breaks programs: %s", line)
		}
	}
	if os.Getenv("SCOUT_RECORD") == "1" && !t.Failed() {
		if err := os.WriteFile(file, []byte(strings.Join(have, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, line := range have {
		if !slices.Contains(recorded, line) {
			t.Errorf("this is new; if it is to be kept for good, run SCOUT_RECORD=1 go test ./tests/structure: %s", line)
		}
	}
}

// A lister gives a line to each thing that a program could depend on.
type lister struct {
	t     *testing.T
	pkg   *types.Package
	lines []string
}

func features(t *testing.T, pkg *types.Package) []string {
	l := &lister{t: t, pkg: pkg}
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch object := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			l.add("const %s %s = %s", name, l.text(object.Type()), object.Val().ExactString())
		case *types.Var:
			l.add("var %s %s", name, l.text(object.Type()))
		case *types.Func:
			l.add("func %s%s", name, strings.TrimPrefix(l.text(object.Type()), "func"))
		case *types.TypeName:
			l.addType(object)
		}
	}
	slices.Sort(l.lines)
	return l.lines
}

func (l *lister) add(format string, args ...any) {
	l.lines = append(l.lines, fmt.Sprintf(format, args...))
}

func (l *lister) addType(object *types.TypeName) {
	name, t := object.Name(), object.Type()
	if object.IsAlias() {
		l.t.Errorf("%s is an alias, so a change elsewhere would change it", name)
	}
	if types.Comparable(t) {
		l.add("type %s is comparable", name)
	}
	if fields, ok := t.Underlying().(*types.Struct); !ok {
		l.add("type %s %s", name, l.text(t.Underlying()))
	} else {
		l.add("type %s struct", name)
		for f := range fields.Fields() {
			if f.Exported() {
				l.add("type %s field %s %s", name, f.Name(), l.text(f.Type()))
			}
		}
	}
	for receiver, t := range map[string]types.Type{"method": t, "pointer method": types.NewPointer(t)} {
		for m := range types.NewMethodSet(t).Methods() {
			if m.Obj().Exported() {
				l.add("type %s %s %s%s", name, receiver, m.Obj().Name(), strings.TrimPrefix(l.text(m.Type()), "func"))
			}
		}
	}
}

// internalType matches a type that no other module can name, and which may therefore be renamed or moved.
var internalType = regexp.MustCompile(`\binternal\.\w+`)

// text leaves out the names of parameters, which may change. Package client may
// use no type from outside the standard library.
func (l *lister) text(t types.Type) string {
	if s, ok := t.(*types.Signature); ok {
		t = types.NewSignatureType(nil, nil, nil, unnamed(s.Params()), unnamed(s.Results()), s.Variadic())
	}
	text := types.TypeString(t, func(p *types.Package) string {
		switch {
		case p == l.pkg:
			return ""
		case l.pkg.Name() == "client" && strings.Contains(p.Path(), "."):
			l.t.Errorf("the API has a type of package %s", p.Path())
		case isInternal(p.Path()):
			return "internal"
		}
		return strings.TrimPrefix(p.Path(), module)
	})
	return internalType.ReplaceAllString(text, "internal")
}

func unnamed(tuple *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range tuple.Variables() {
		vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
	}
	return types.NewTuple(vars...)
}
