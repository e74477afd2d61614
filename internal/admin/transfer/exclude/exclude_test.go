package exclude

import (
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/testkit/testvol"
)

// Patterns made at random leave the same names of a tree as rsync does.
func TestPatternsMeanWhatTheyDoToRsync(t *testing.T) {
	root := t.TempDir()
	for _, path := range []string{"a/a/a", "a/b/ab", "a/b/b/a.c", "ab/a/b", "b/a/b/a", "b/[a]", "b/*", "b/é", "b/\xff", "a.c", `a\b`, "{a,b}"} {
		path = filepath.Join(root, path)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, nil, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	lists := [][]string{
		{"a"}, {"/a"}, {"a/"}, {"a/b"}, {"**/b"}, {"a/**/b"}, {"a/***"}, {"/b/***"}, {`a\b`}, {`\*`}, {`\[a]`}, {"{a,b}"}, {"??"}, {"/"}, {""},
		{"[[:alpha:]]"}, {"a[!x]b"}, {"[]a]"}, {"+ */", "+ *.c", "*"}, {"a", "!", "- b"},
	}
	pieces, random := []string{"a", "b", "/", "/", "*", "**", "?", "[ab]", "[^a]", ".c"}, rand.New(rand.NewPCG(1, 2))
	for range testvol.Scale(20) {
		pattern := ""
		for range 1 + random.IntN(5) {
			pattern += pieces[random.IntN(len(pieces))]
		}
		lists = append(lists, []string{pattern})
	}
	for _, list := range lists {
		var rules Rules
		args := []string{"-rn8", "--out-format=%n", root + "/", filepath.Join(root, "none") + "/"}
		for _, pattern := range list {
			args = append(args, "--exclude="+pattern)
			if err := rules.Set(pattern); err != nil {
				t.Fatal(err)
			}
		}
		out, err := exec.CommandContext(t.Context(), "rsync", args...).Output()
		if err != nil {
			t.Fatal(err)
		}
		want := slices.DeleteFunc(strings.Split(string(out), "\n"), func(line string) bool { return line == "" || line == "./" || strings.HasPrefix(line, "created ") })
		got := kept(t, &rules, root, "")
		slices.Sort(want)
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("%q keeps %q, and in rsync %q", list, got, want)
		}
	}
}

func kept(t *testing.T, rules *Rules, root, dir string) (paths []string) {
	entries, err := os.ReadDir(filepath.Join(root, dir))
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range entries {
		switch path := dir + e.Name(); {
		case rules.Excludes(path, e.IsDir()):
		case e.IsDir():
			paths = append(append(paths, path+"/"), kept(t, rules, root, path+"/")...)
		default:
			paths = append(paths, path)
		}
	}
	return paths
}

func TestAPatternThatCouldFitNothingIsRefused(t *testing.T) {
	for _, pattern := range []string{"[a", "[]", "[!]", `*\`} {
		if new(Rules).Set(pattern) == nil {
			t.Errorf("%q is taken", pattern)
		}
	}
}

// Any pattern is taken or refused, and one with no special character fits its own name.
func FuzzSet(f *testing.F) {
	for _, pattern := range []string{"a.c", "/a/**/[!b-c]?/", "[[:alpha:]\\]]", "\xff("} {
		f.Add(pattern)
	}
	f.Fuzz(func(t *testing.T, pattern string) {
		var rules Rules
		err := rules.Set(pattern)
		fits := rules.Excludes(pattern, false)
		if pattern != "" && len(pattern) < 256 && !strings.ContainsAny(pattern, "*?[/ !") && (err != nil || !fits) {
			t.Fatalf("%q does not fit itself: %v", pattern, err)
		}
	})
}
