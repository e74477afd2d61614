package tests

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func fileNames(c *cluster, output string) (names []string) {
	for _, f := range decode[fileRecord](c, output) {
		names = append(names, f.name())
	}
	return names
}

func TestAwkwardNamesSurviveEveryCommand(t *testing.T) {
	c, a, b := pair(t)
	c.startAgent()
	names := []string{" space ", `"quoted"`, "$(touch x)", "-r", "back\\slash", "bad\xff\xfe", "esc\x1b[2J", "new\nline", strings.Repeat("x", 255), "été"}
	for _, name := range names {
		a.write(name, name)
	}
	inB := func(stdin string, args ...string) string {
		o := shCommand(`cd b; scoutctl "$@"`, args...)
		o.stdin = stdin
		return c.output(o)
	}
	byArguments := func(args ...string) string { return inB("", slices.Concat(args, []string{"--"}, names)...) }
	byList := func(args ...string) string {
		return inB(strings.Join(names, "\x00"), append(args, "-0", "--files-from", "-")...)
	}
	byPrinted := func(args ...string) string {
		return inB(inB("", "changed", "--data", "."), append(args, "--files-from", "-")...)
	}
	byWalk := func(args ...string) string { return inB("", append(args, "-r", ".")...) }

	for _, run := range []func(...string) string{byArguments, byList, byWalk} {
		run("archive")
		run("release")
		c.wantStates(a.dir, "offline")
		run("stage")
		c.wantStates(a.dir, "archived")
		c.wantNames(fileNames(c, run("ls", "--json")), names)
	}
	c.wantNames(fileNames(c, byList("stat", "--json")), names)
	c.wantNames(fileNames(c, byPrinted("stat", "--json")), names)
	c.wantNames(changedNames(b.changed("--data")), names)
	for _, name := range names {
		b.expect(name, name)
	}

	var printed []string
	for line := range strings.Lines(c.ctl("changed", "--data", "b")) {
		name := strings.TrimSuffix(line, "\n")
		if unquoted, err := strconv.Unquote(name); err == nil {
			name = unquoted
		}
		printed = append(printed, name)
	}
	c.wantNames(printed, names)
	if text := byWalk("ls") + byWalk("stat"); !utf8.ValidString(text) || strings.Contains(text, "\x1b") || strings.Contains(text, "new\nline") {
		t.Errorf("names are not quoted in %q", text)
	}
	c.refused(c.tryCtl("stat", "a/no\nsuch\xff"), 1, `stat "a/no\nsuch\xff": no such file`)
}

func TestPathsMeanWhatTheyDoToLstat(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.sh(`mkdir -p a/d/e bound; echo x > a/d/f; ln -s d/e a/link; ln -s missing a/dangling; ln -s a into; mount --bind a/d bound`)
	for _, path := range []string{"a", "a/", "a/.", "a/link", "a/link/", "a/link/../f", "a/dangling", "into/d//f", "bound", "bound/f"} {
		c.wantText(strconv.FormatUint(c.statFile(path).Ino, 10)+"\n", c.sh(`stat -c %i "$1"`, path))
	}
	c.sh(`umount bound`)
	c.wantNames(fileNames(c, c.ctl("ls", "--json", "a/d/", "a/link")), []string{"a/d/e", "a/d/f", "a/link"})
	c.wantNames(fileNames(c, c.ctl("stat", "--json", "-r", "a")), []string{"a", "a/d", "a/d/e", "a/d/f", "a/dangling", "a/link"})
	c.wantNames(fileNames(c, c.sh(`cd a/d; scoutctl ls --json`)), []string{"e", "f"})
}

func TestOneBadFileDoesNotStopTheRest(t *testing.T) {
	c, a, b := pair(t)
	c.startAgent()
	c.sh(`for f in 1 2 3; do echo $f > a/$f; done`)
	if f := c.statFile("b/1"); f.State != "new" || f.Copies == nil || len(f.Copies) != 0 || f.OnlineBytes != 2 {
		t.Errorf("before archiving: %+v", f)
	}
	c.refused(c.tryCtl("archive", "a/1", "a/missing", "b/2", "a/3"), 1, "archive a/missing: no such file")
	b.write("2", "changed")
	c.refused(c.tryCtl("release", "-r", "a"), 1, "release a/2: no archive copy")
	c.wantText(c.sh(`scoutctl ls b | tr -s ' '`), "offline 2B cold b/1\nmodified 7B - b/2\noffline 2B cold b/3\n")
	free := b.freeBytes()
	c.sh(`printf 'a/1\r\na/2\r\n' > list; scoutctl stage --files-from list a/3`)
	if used := free - b.freeBytes(); used != 2*4096 {
		t.Errorf("staging two blocks took %d bytes", used)
	}
	a.expect("1", "1\n")
}

func TestAListNeverActsOnAnotherFile(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	for _, name := range []string{"Icon", "Icon\r", "plain"} {
		a.write(name, name)
	}
	c.sh(`printf 'a/Icon\ra/plain\r"a/Icon\\r"' | scoutctl archive --files-from -`)
	c.refused(c.run(shCommand(`printf '\na/plain \n' > list; scoutctl stat --files-from list`)), 1,
		"(line 2 of list); a/plain exists, but the name given has a trailing space")

	r := c.run(shCommand(`printf 'a/Icon\r\na/plain\r\n' | scoutctl release --files-from -`))
	if r.code != 1 || !strings.Contains(r.stderr, `line 1: it could mean a/Icon or "a/Icon\r"`) {
		t.Error(r)
	}
	c.wantText(c.sh(`scoutctl find a --state offline`), "a/plain\n")

	c.must(os.Remove(a.path("Icon\r")))
	c.sh(`printf 'a/Icon\r\n' | scoutctl trash restore --files-from -`)
	a.expect("Icon\r", "Icon\r")
}

func TestLongListingsAndClosedPipes(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	const files, repeats = 2500, 25000 // more than a page of a directory, and than a request
	for i := range files {
		c.must(os.Symlink("x", a.path(strings.Repeat("n", 100)+strconv.Itoa(i))))
	}
	c.wantText(c.sh(`scoutctl ls a | sort -u | wc -l`), strconv.Itoa(files)+"\n")
	list := ctlCommand("ls", "--files-from", "-")
	list.stdin = strings.Repeat("a/"+strings.Repeat("n", 100)+"7\n", repeats)
	if lines := strings.Count(c.output(list), "\n"); lines != repeats {
		t.Errorf("%d lines for %d paths", lines, repeats)
	}
	for _, verb := range []string{"ls", "stat -r", "changed", "changed --follow --json", "status", "top --count 0 --interval 100ms"} {
		if r := c.run(shCommand(`scoutctl $1 a | head -n 1`, verb)); r.code != 0 || r.stderr != "" {
			t.Error(r)
		}
	}
	c.refused(c.run(shCommand(`scoutctl ls a > /dev/full`)), 1, "no space left")
}
