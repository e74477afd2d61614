package tests

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// fileRecord is the output of scoutctl stat --json and ls --json.
type fileRecord struct {
	pathRecord
	Ino, Size    uint64
	DataVersion  uint64 `json:"data_version"`
	OnlineBytes  uint64 `json:"online_bytes"`
	OfflineBytes uint64 `json:"offline_bytes"`
	Copies       []string
	Type, State  string
}

type pathRecord struct {
	Path  string
	Exact []byte `json:"path_base64"`
}

func (p pathRecord) name() string {
	if p.Exact != nil {
		return string(p.Exact)
	}
	return p.Path
}

func (c *cluster) statFile(path string) fileRecord {
	c.t.Helper()
	return decode[fileRecord](c, c.ctl("stat", "--json", "--", path))[0]
}

// wantStates requires every regular file below a path to be in one state.
func (c *cluster) wantStates(path, state string) {
	c.t.Helper()
	for _, f := range decode[fileRecord](c, c.ctl("ls", "-r", "--json", path)) {
		if f.Type == "file" && f.Size > 0 && f.State != state {
			c.t.Fatalf("%s is %s, want %s", f.Path, f.State, state)
		}
	}
}

func TestTheRoundTripOfATree(t *testing.T) {
	roundTrip(newCluster(t, clusterOptions{}), filepath.Join(goroot, "src", "net"))
}

func TestTheRoundTripWithAnExternalEtcd(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.options.flags = []string{"--etcd", c.startEtcd()}
	roundTrip(c, filepath.Join(goroot, "src", "container"))
	if _, err := os.Stat(c.path("state")); err == nil {
		t.Error("a node made the embedded etcd's state folder")
	}
}

func roundTrip(c *cluster, source string) {
	a, b := c.mount("a"), c.mount("b")
	agent := c.startAgent()
	compare := func(n *node) { c.sh(`diff -r "$1" "$2"`, source, n.path("tree")) }
	list := func(n *node) string { return c.sh(`cd "$1" && ls -lR --full-time tree`, n.dir) }

	c.sh(`cp -a "$1" a/tree`, source)
	compare(b)

	want, size := treeContents(c, source, "tree")
	changes := b.changed()
	c.wantNames(slices.Sorted(slices.Values(changedNames(changes))), append([]string{"."}, want...))
	a.write("one more", "write")
	c.wantNames(changedNames(a.changed("--data", "--since", changes[len(changes)-1].Cursor)), []string{"one more"})

	c.ctl("archive", "-r", a.path("tree"))
	c.wantStates(b.path("tree"), "archived")
	c.ctl("sync", a.dir)
	listing, free := list(b), b.freeBytes()
	c.ctl("release", "-r", a.path("tree"))
	if freed := b.freeBytes() - free; freed < size {
		c.t.Errorf("releasing %d bytes freed %d", size, freed)
	}
	c.wantStates(b.path("tree"), "offline")
	c.wantText(list(b), listing)

	loseComponents := func() {
		c.must(os.RemoveAll(c.component(1)))
		c.must(os.RemoveAll(c.component(4)))
	}
	loseComponents()
	compare(b)
	c.wantStates(a.path("tree"), "archived")

	if r := c.tryCtl("release", "-r", b.path("tree")); r.code != 1 || !strings.Contains(r.stderr, "has 0 parity left") {
		c.t.Errorf("want a release with no parity left refused, but %v", r)
	}
	c.wantStates(a.path("tree"), "archived")
	c.ctl("repo", "rebuild", b.dir, "--replace", "1", "--replace", "4")
	c.ctl("release", "-r", b.path("tree"))
	c.stopAll()
	c.check()
	loseComponents()
	a.start()
	agent.start()
	c.wantText(list(a), listing)
	a.expect("one more", "write")
	c.ctl("stage", "-r", a.path("tree"))
	agent.stop()
	compare(b.start())
}

// treeContents returns the sorted names in a tree, were it called as, and the bytes of its files.
func treeContents(c *cluster, root, as string) (names []string, size int64) {
	c.must(fs.WalkDir(os.DirFS(root), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		names = append(names, filepath.Join(as, name))
		info, err := e.Info()
		if err == nil && e.Type().IsRegular() {
			size += info.Size()
		}
		return err
	}))
	slices.Sort(names)
	return names, size
}

func (c *cluster) wantNames(got, want []string) {
	c.t.Helper()
	if !slices.Equal(got, want) {
		c.t.Fatalf("got %q\nwant %q", got, want)
	}
}
