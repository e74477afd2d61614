package tests

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// likeGNU runs a verb of scoutctl and the GNU tool of that name, and requires
// the same records, exit code and number of complaints.
func (c *cluster) likeGNU(user *syscall.Credential, locale string, ours, theirs []string) {
	c.t.Helper()
	env := []string{"LC_ALL=" + locale}
	got := c.run(command{args: append([]string{scoutctl}, ours...), user: user, env: env})
	want := c.run(command{args: theirs, user: user, env: env})
	a, b := strings.Split(got.stdout, "\x00"), strings.Split(want.stdout, "\x00")
	if theirs[0] == "find" {
		slices.Sort(a)
		slices.Sort(b)
	}
	if !slices.Equal(a, b) {
		only := func(a, b []string) []string {
			return slices.DeleteFunc(slices.Clone(a), func(s string) bool { return slices.Contains(b, s) })
		}
		c.t.Errorf("%q as %v: %d records, and GNU has %d\nonly here: %.900q\nonly there: %.900q", ours, user, len(a), len(b), only(a, b), only(b, a))
	}
	if got.code != want.code || strings.Count(got.stderr, "\n") != strings.Count(want.stderr, "\n") {
		c.t.Errorf("%q as %v: exit %d after\n%.1500sbut GNU exits %d after\n%.1500s", ours, user, got.code, got.stderr, want.code, want.stderr)
	}
}

// findLikeGNU takes tests as scoutctl spells them.
func (c *cluster) findLikeGNU(user *syscall.Credential, locale, paths, tests string) {
	c.t.Helper()
	gnu := strings.NewReplacer("--mtime -90m", "-mmin -90", "--mtime +90m", "-mmin +90", "-depth", "depth", "--", "-", "7d", "7", "1d", "1", "0d", "0").Replace(tests)
	c.likeGNU(user, locale, strings.Fields("find -0 "+paths+" "+tests), strings.Fields("find "+paths+" "+gnu+" -print0"))
}

func (c *cluster) duLikeGNU(user *syscall.Credential, args ...string) {
	c.t.Helper()
	args = append([]string{"du", "-0"}, args...)
	c.likeGNU(user, "C", args, args)
}

// duCountsDirectories reports whether GNU du adds the sizes of directories to
// an apparent size, as scoutctl does. It stopped in coreutils 9.2.
func (c *cluster) duCountsDirectories(mount string) bool {
	return !strings.HasPrefix(c.sh(`mkdir "$1/empty"; du -b "$1/empty"; rmdir "$1/empty"`, mount), "0\t")
}

// wantApparentSizes checks du --apparent-size by what holds for every GNU du.
func (c *cluster) wantApparentSizes(mount string, tree *randomTree) {
	c.t.Helper()
	var files []string
	for _, name := range tree.files {
		files = append(files, mount+"/"+name)
	}
	for _, flags := range []string{"-cb", "-cbh", "--apparent-size"} {
		c.duLikeGNU(nil, append(strings.Fields(flags), files...)...)
	}
	for _, dir := range tree.dirs[:5] {
		dir = mount + "/" + dir
		sum := c.sh(`n=0; while read -r _ size; do n=$((n + size)); done < <(find "$1" -printf '%i %s\n' | sort -u); echo -n $n`, dir)
		if got, _, _ := strings.Cut(c.ctl("du", "-sb", dir), "\t"); got != sum {
			c.t.Errorf("du -sb %q gives %s, and its inodes add up to %s", dir, got, sum)
		}
	}
}

var findTests = []string{
	"", "--size +1G", "--size +10M", "--size 10M", "--size -10M", "--size -1M", "--size 0", "--size 4k", "--size +16k --size -2M", "--size 16385c",
	"--mtime -7d", "--mtime +7d", "--mtime 7d", "--mtime 0d", "--mtime -0d", "--mtime +10000", "--mtime -90m", "--mtime +90m --type d",
	"--name *.dat --size +9M", "--name .*", "--name [![:lower:]0-9]*", `--name *\**`, "--name [[]x]*", "--type l,p", "--type f --user 1234", "--group 2000",
	"--max-depth 2 --size +1M", "--min-depth 2 --max-depth 3", "--max-depth 0",
}

func TestFindAndDuAgreeWithGNU(t *testing.T) {
	for seed := range uint64(scaled(1, 10)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			c, a, _ := pair(t)
			tree := growTree(a, seed, 250)
			time.Sleep(time.Second) // -0d means under a second old. No file may cross that edge between the two commands.
			guest := &syscall.Credential{Uid: treeGuest, Gid: treeGuest, Groups: []uint32{treeGroup}}
			for i, tests := range findTests {
				c.findLikeGNU(nil, "C", oneOf(tree.Rand, "b", "b/t/", "./b/t//"), tests)
				c.findLikeGNU([]*syscall.Credential{guest, {Uid: treeOwner, Gid: treeOwner}}[i%2], "C", "b/t", tests)
			}
			c.findLikeGNU(nil, "C", "b/t", "--name *.?")
			c.findLikeGNU(nil, "C.UTF-8", "b/t", "--name *.?")
			c.findLikeGNU(nil, "C", "b/t/plain/1 b/none b/t/plain/1/x b/t/plain/.. b/t/plain", "--name [.1p]*")
			c.wantApparentSizes("b", tree)
			duFlags := []string{"-k", "-a", "-ah", "-hsB1", "-m -d1", "--inodes"}
			if c.duCountsDirectories("b") {
				duFlags = append(duFlags, "-sb", "-abh", "--apparent-size -a -d2")
			}
			for _, flags := range duFlags {
				c.duLikeGNU(nil, append(strings.Fields(flags), "b/t/")...)
				c.duLikeGNU(guest, append(strings.Fields(flags), "./b")...)
			}
			for range 4 {
				some := func(names []string) string { return "b/" + oneOf(tree.Rand, names...) }
				c.duLikeGNU(nil, "-ac", some(tree.dirs), some(tree.files), some(tree.dirs[:5]), "b/none", some(tree.files), "b/t//", some(tree.dirs))
			}
			c.duLikeGNU(nil, "-s", "b")
			c.duLikeGNU(nil, "-s", "--inodes", "b")
		})
	}
}

type foundRecord struct {
	pathRecord
	State        string
	Size         uint64
	Bytes        uint64
	OnlineBytes  uint64 `json:"online_bytes"`
	OfflineBytes uint64 `json:"offline_bytes"`
}

func (c *cluster) wantFound(user *syscall.Credential, args string, want ...string) {
	c.t.Helper()
	cmd := ctlCommand(strings.Fields("find --json " + args)...)
	cmd.user = user
	var names []string
	for _, r := range decode[foundRecord](c, c.output(cmd)) {
		names = append(names, r.name())
	}
	slices.Sort(names)
	if !slices.Equal(names, want) {
		c.t.Errorf("find %s: %q, want %q", args, names, want)
	}
}

func TestFindAndDuKnowTheArchive(t *testing.T) {
	c, a, _ := pair(t)
	c.startAgent()
	c.sh(`mkdir a/plain; touch a/plain/{1..200}`) // so that the rest are found by index
	c.ctl("archive", "-r", "a/plain")
	c.sh(`for f in new kept changed away $'\xff'; do head -c 100000 /dev/urandom > a/$f; done; ln a/away a/again; chmod 600 a/kept`)
	c.ctl("archive", "a/kept", "a/changed", "a/away", "a/\xff")
	c.ctl("release", "a/away", "a/\xff")
	a.write("changed", "less")
	for name, value := range map[string]string{"kept": "x", "new": "y"} {
		c.must(unix.Setxattr(a.path(name), "user.k", []byte(value), 0))
	}
	c.wantFound(nil, "b --state offline", "b/again", "b/away", "b/\xff")
	c.wantFound(nil, "b --state new", "b/new")
	c.wantFound(nil, "b --state new,modified", "b/changed", "b/new")
	c.wantFound(nil, "b --state archived --size +0", "b/kept")
	c.wantFound(nil, "b --xattr user.k", "b/kept", "b/new")
	c.wantFound(nil, "b --xattr user.k=x", "b/kept")
	c.wantFound(nil, "b --xattr user.k=")
	c.wantFound(&syscall.Credential{Uid: treeGuest}, "b --xattr user.k", "b/new")
	if text := c.ctl("find", "b", "--name", "\xff"); text != `"b/\xff"`+"\n" {
		t.Errorf("a name that is not UTF-8 is shown as %q", text)
	}

	orphan, err := os.Open(a.path("new"))
	c.must(err)
	defer orphan.Close()
	c.must(os.Remove(a.path("new")))
	c.duLikeGNU(nil, "-s", "b")
	c.duLikeGNU(nil, "-a", "b")
	if u := decode[foundRecord](c, c.ctl("du", "-s", "--json", "b"))[0]; u.OnlineBytes != 100004 || u.OfflineBytes != 200000 || u.Bytes != 76*4096 {
		t.Errorf("%+v", u)
	}
	if text := c.ctl("du", "-s", "--tiers", "b"); text != "304\t98\t196\tb\n" {
		t.Errorf("du --tiers shows %q", text)
	}
	c.wantFound(nil, "b --state offline", "b/again", "b/away", "b/\xff") // nothing has staged them
}

func TestFindAndDuKeepOutOfClosedNamespaces(t *testing.T) {
	c, a, _ := pair(t)
	c.sh(`mkdir -p a/open a/p/shut/d; touch a/open/{1..300}; truncate -s 2G a/open/big a/p/shut/big a/p/shut/d/big`)
	a.configure("[namespace.shut]\npath = 'p/shut'\ninteractive = []")
	for _, tests := range []string{"", "--size +1G", "--name big"} {
		c.findLikeGNU(nil, "C", "b b/p/shut b/p/shut/d", tests)
	}
	c.duLikeGNU(nil, "-s", "b")
	c.duLikeGNU(nil, "-a", "b/p")
}

func TestFindAndDuRefuseBadInput(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	for args, want := range map[string]string{
		"find": "missing PATH", "find . --size big": "not a size", "find . --size 3b": "bytes or blocks", "find . --mtime +3M": "minutes or months",
		"find . --state gone": "not a state", "find . --state=": "is empty", "find . --type x": "not a type", "find . --user no-one": "give its number",
		"find . --xattr k": "user.project", "find . -0 --json": "only one", "find . --max-depth -1": "invalid", "du": "missing PATH", "du -sa .": "neither",
	} {
		c.refused(c.tryCtl(strings.Fields(args)...), 2, want)
	}
	c.refused(c.tryCtl("find", "."), 1, "not in a Scout mount")
	c.refused(c.tryCtl("du", ""), 1, "no such file")
}
