package client_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const (
	module     = "github.com/scout-archive/scout"
	recordFile = "testdata/api.txt"
)

type listedPackage struct {
	ImportPath, Name, Export string
	GoFiles                  []string
}

func goList(t *testing.T, args ...string) (packages []listedPackage) {
	t.Helper()
	// As the programs are built, so that it finds them in the build cache.
	cmd := exec.Command("go", append([]string{"list", "-trimpath", "-buildvcs=false", "-json=ImportPath,Name,Export,GoFiles"}, args...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=0"), t.Output()
	out, err := cmd.Output()
	for d := json.NewDecoder(bytes.NewReader(out)); err == nil && d.More(); {
		var p listedPackage
		err = d.Decode(&p)
		packages = append(packages, p)
	}
	if err != nil {
		t.Fatal(err)
	}
	return packages
}

func TestNoOtherPackageCanBeImported(t *testing.T) {
	t.Parallel()
	var public []string
	for _, p := range goList(t, "-find", "../...") {
		if p.Name != "main" && len(p.GoFiles) > 0 && !slices.Contains(strings.Split(p.ImportPath, "/"), "internal") {
			public = append(public, p.ImportPath)
		}
	}
	var want []string
	for _, name := range []string{"archive", "blockdev", "btree", "client", "leader", "lock", "lock/filelock", "lsm"} {
		want = append(want, module+"/"+name)
	}
	if !slices.Equal(public, want) {
		t.Errorf("other modules can import %q; all but %q belong under internal", public, want)
	}
}

func TestTheAPIIsAsRecorded(t *testing.T) {
	t.Parallel()
	export := goList(t, "-export", ".")[0].Export
	pkg := must(importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(export) }).Import(module + "/client"))
	have, recorded := features(t, pkg), strings.FieldsFunc(string(must(os.ReadFile(recordFile))), func(r rune) bool { return r == '\n' })
	for _, line := range recorded {
		if !slices.Contains(have, line) {
			t.Errorf("this has gone or changed, which breaks programs: %s", line)
		}
	}
	if os.Getenv("SCOUT_RECORD") == "1" && !t.Failed() {
		if err := os.WriteFile(recordFile, []byte(strings.Join(have, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, line := range have {
		if !slices.Contains(recorded, line) {
			t.Errorf("this is new; if it is to be kept for good, run SCOUT_RECORD=1 go test ./client -run Recorded: %s", line)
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

// text leaves out the names of parameters, which may change, and refuses types from outside the standard library.
func (l *lister) text(t types.Type) string {
	if s, ok := t.(*types.Signature); ok {
		t = types.NewSignatureType(nil, nil, nil, unnamed(s.Params()), unnamed(s.Results()), s.Variadic())
	}
	return types.TypeString(t, func(p *types.Package) string {
		if p == l.pkg {
			return ""
		}
		if strings.Contains(p.Path(), ".") {
			l.t.Errorf("the API has a type of package %s", p.Path())
		}
		return p.Path()
	})
}

func unnamed(tuple *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range tuple.Variables() {
		vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
	}
	return types.NewTuple(vars...)
}
