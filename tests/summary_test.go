package tests

import (
	"strings"
	"testing"
)

// wantSummary runs scoutctl, and requires its exit code and the last line of its standard error.
func (c *cluster) wantSummary(args string, code int, want string) result {
	c.t.Helper()
	r := c.tryCtl(strings.Fields(args)...)
	if r.code != code || !strings.HasSuffix("\n"+r.stderr, "\n"+want+"\n") {
		c.t.Fatalf("want exit %d and the summary %q, but %v", code, want, r)
	}
	return r
}

func TestCommandsThatMoveFilesEndWithASummary(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	agent := c.startAgent()
	c.sh(`mkdir a/d; cd a/d; head -c 8K /dev/urandom > one; head -c 16K /dev/urandom > two; head -c 4K /dev/urandom > pinned; ln two twin`)
	c.wantSummary("archive a/d/one", 0, "archived 1 file (8K), 0 already archived, 0 failed")
	c.wantSummary("archive -r a/d a/missing", 1, "archived 2 files (20K), 2 already archived (24K), 1 failed")
	c.sh(`echo new > a/d/fresh; scoutctl pin a/d/pinned`)
	c.wantSummary("release a/d/one", 0, "released 1 file (8K), 0 already offline, 0 failed")

	before := c.ctl("ls", "--json", "a/d")
	dry := c.wantSummary("release --dry-run -r a/d", 1, "would release 1 file (16K), 2 already offline (24K), 2 would be refused (4K)")
	c.wantText(dry.stdout, "would release a/d/twin (16K)\n")
	c.wantText(c.ctl("ls", "--json", "a/d"), before)
	wet := c.wantSummary("release -r a/d", 1, "released 1 file (16K), 2 already offline (24K), 2 failed (4K)")
	refusals := summaryLine.ReplaceAllString(wet.stderr, "")
	c.wantText(summaryLine.ReplaceAllString(dry.stderr, ""), refusals)
	if !strings.Contains(refusals, "fresh: no archive copy") || !strings.Contains(refusals, "unpin") {
		t.Errorf("the refusals give no reasons: %s", refusals)
	}

	c.wantSummary("stage a/d/one a/d/pinned", 0, "staged 1 file (8K), 1 already online (4K), 0 failed")
	c.wantSummary("stage --async a/d/one a/d/two", 0, "queued 1 file (16K), 1 already online (8K), 0 failed")

	c.sh(`rm a/d/one a/d/pinned`)
	c.eventually("the trash to fill", func() bool { return strings.Count(c.ctl("trash", "ls", "a"), "\n") == 2 })
	a.write("d/pinned", "another")
	c.wantSummary("trash restore -r a/d a/never", 1, "restored 1 file (8K), 1 already there (4K), 1 failed")

	agent.stop()
	c.wantSummary("archive a/d/fresh", 1, "archived 0 files (0B), 0 already archived, 0 failed; not all were counted")
}
