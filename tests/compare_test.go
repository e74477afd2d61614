package tests

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

// TestMountsActLikeALocalDirectory applies each random operation to a local
// directory and to one of two mounts, and compares what they return.
func TestMountsActLikeALocalDirectory(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	mounts := []*node{c.mount("a"), c.mount("b", "--cache-size", "1M")}
	for seed := range scaled(2, 20) {
		name := fmt.Sprint("seed", seed)
		local := &subject{roots: []string{c.path(name), c.path(name)}}
		scout := &subject{roots: []string{mounts[0].path(name), mounts[1].path(name)}}
		c.must(os.Mkdir(local.roots[0], 0o755))
		c.must(os.Mkdir(scout.roots[0], 0o755))
		compareRun(t, uint64(seed), local, scout)
	}
}

func compareRun(t *testing.T, seed uint64, local, scout *subject) {
	defer local.closeAll()
	defer scout.closeAll()
	dice := &dice{rand.New(rand.NewPCG(seed, 0))}
	var recent []string
	succeeded := map[string]bool{}
	for i := range scaled(3000, 20000) {
		op := dice.operation()
		want, got := op.run(local), op.run(scout)
		recent = append(recent[max(0, len(recent)-30):], fmt.Sprintf("%s %s = %.60s", op.kind, op.args, want))
		if got != want {
			for _, line := range recent {
				t.Log(line)
			}
			t.Fatalf("seed %d, operation %d: got %.300s, want %.300s", seed, i, got, want)
		}
		succeeded[op.kind] = succeeded[op.kind] || want[0] != '!'
	}
	for kind, ok := range succeeded {
		if !ok {
			t.Errorf("seed %d: no %s succeeded, so the run says little about it", seed, kind)
		}
	}
	for _, root := range scout.roots {
		if got, want := describeTree(t, root), describeTree(t, local.roots[0]); got != want {
			t.Fatalf("seed %d: %s ends as\n%s\nwant\n%s", seed, root, got, want)
		}
	}
}

func describeTree(t *testing.T, root string) (text string) {
	err := filepath.WalkDir(root, func(path string, d os.DirEntry, err error) error {
		if err != nil {
			return err
		}
		text += fmt.Sprintln(path[len(root):], describePath(path), listXattrs(path))
		if d.Type().IsRegular() {
			text += digest(os.ReadFile(path)) + "\n"
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return text
}
