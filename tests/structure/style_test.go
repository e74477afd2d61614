package structure_test

import (
	"go/ast"
	"go/doc"
	"go/types"
	"slices"
	"strings"
	"testing"
)

// A package or a type may pass these only if its comment gives a reason, which begins with excuse.
const (
	maxLines   = 4000
	maxMethods = 50
	excuse     = "It is large because"
)

func isExcused(comment string) bool {
	return strings.Contains(strings.Join(strings.Fields(comment), " "), excuse)
}

func TestPackagesAreSmallAndExplained(t *testing.T) {
	for _, p := range parseModule(t) {
		lines := 0
		for _, file := range p.files {
			lines += positions.File(file.Pos()).LineCount()
		}
		if lines > maxLines && !isExcused(p.comment()) {
			t.Errorf("%s has %d lines; split it", p.dir, lines)
		}
		if lines > 0 && p.comment() == "" {
			t.Errorf("%s has no package comment", p.dir)
		}
	}
}

func TestTypesAreSmall(t *testing.T) {
	for _, p := range parseModule(t) {
		documented, err := doc.NewFromFiles(positions, p.files, module+p.dir, doc.AllDecls|doc.PreserveAST)
		if err != nil {
			t.Fatal(err)
		}
		for _, declared := range documented.Types {
			own := slices.DeleteFunc(declared.Methods, func(m *doc.Func) bool { return m.Level > 0 })
			if len(own) > maxMethods && !isExcused(declared.Doc) {
				t.Errorf("%s of %s has %d methods; split it", declared.Name, p.dir, len(own))
			}
		}
	}
}

// The linter refuses a call in an if header. This refuses an assignment there that the condition does not test.
func TestAnIfHeaderHidesNoStatement(t *testing.T) {
	for _, p := range parseModule(t) {
		for _, file := range slices.Concat(p.files, p.tests) {
			for node := range ast.Preorder(file) {
				if s, ok := node.(*ast.IfStmt); ok && s.Init != nil && !isTested(s.Init, s.Cond) {
					t.Errorf("%s: give the statement a line of its own", positions.Position(s.Pos()))
				}
			}
		}
	}
}

// isTested reports whether a condition uses something that a statement has assigned.
func isTested(statement ast.Stmt, condition ast.Expr) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	if !ok {
		return false
	}
	for node := range ast.Preorder(condition) {
		used, ok := node.(ast.Expr)
		if ok && slices.ContainsFunc(assignment.Lhs, func(set ast.Expr) bool { return types.ExprString(set) == types.ExprString(used) }) {
			return true
		}
	}
	return false
}

// A build for this processor never sees the files that are for others.
func TestTheFilesOfAFolderAreOnePackage(t *testing.T) {
	for _, p := range parseModule(t) {
		for _, file := range p.files {
			if file.Name.Name != p.files[0].Name.Name {
				t.Errorf("%s has packages %s and %s", p.dir, p.files[0].Name, file.Name)
			}
		}
	}
}
