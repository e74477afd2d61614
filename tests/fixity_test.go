package tests

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/zeebo/blake3"
	"golang.org/x/sys/unix"
)

func (c *cluster) wantOutput(script, want string) {
	c.t.Helper()
	if got := c.sh(script); got != want {
		c.t.Errorf("%s\nprinted %q, want %q", script, got, want)
	}
}

func TestSumsAreThoseOfCoreutils(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.mount("b")
	agent := c.startAgent()
	a.configure(strings.Replace(c.repoConfig(), "data = 4", "chunk_size = \"128K\"\npack_below = \"64K\"\ndata = 4", 1) + "[fixity]\nsums = [\"sha256\"]\n")
	c.sh(`mkdir src; cd src
		for name in plain 'back\slash' $'new\nline' $'return\r' $'\xff' ' space' '*star'; do echo "$name" > "$name"; done
		touch empty; head -c 300001 /dev/urandom > large; echo data | dd of=sparse bs=1M seek=2 status=none; truncate -s 3M sparse
		sha256sum -- * > ../want; md5sum --tag -- * > ../want-md5`)
	c.sh(`cp -r src a/d; scoutctl cp --offline src a/direct
		cd b/d; scoutctl sum --algo sha256 -- * | cmp - ../../want
		scoutctl archive -r .; scoutctl release -r .`)

	// With the agent stopped and the repo away, only a stored sum can be printed.
	agent.stop()
	c.sh(`mv repo away
		for d in d direct; do (cd b/$d; scoutctl sum --algo sha256 -- * | cmp - ../../want); done
		mv away repo
		(cd b/d; scoutctl sum -r --algo md5 .) | (cd src; md5sum -c --quiet --strict)
		scoutctl verify b/d --manifest want; cd b/direct; scoutctl verify --manifest ../../want-md5
		scoutctl sum -r . | scoutctl verify --manifest -
		(cd ../../src; sha256sum -z -- *) | scoutctl verify -0 --manifest -`)
	c.wantOutput(`scoutctl find b --state archived,partial --size +0`, "")
	agent.start()
	c.sh(`scoutctl sum -r --algo sha256 b/d b/direct | sha256sum -c --quiet --strict`)

	c.wantOutput(`sum=$(sha256sum < src/plain | cut -c-64); scoutctl stat b/d/plain | grep -c -e "sha256:   $sum" -e 'verified: 2'
		scoutctl stat --json b/d/plain | grep -c "\"sha256\":\"$sum\".*\"verified\":"
		scoutctl find b --sum $sum | sort`, "2\n1\nb/d/plain\nb/direct/plain\n")
	c.sh(`echo changed > a/d/plain; ln -s plain a/d/link; scoutctl sum --algo sha256 b/d/plain b/d/link | sha256sum -c`)
	for _, test := range []string{"--verified never", "--sum none", "--unverified-since 1h"} {
		c.wantOutput("scoutctl find b "+test, "b/d/plain\n")
	}
	c.wantOutput(`scoutctl find b --verified -1h | wc -l; scoutctl find b --verified +1h | wc -l`, "19\n0\n")

	r := c.run(shCommand(`rm a/d/empty; cd b/d; echo nonsense | cat ../../want - | scoutctl verify --manifest -`))
	if r.code != 1 || !strings.HasPrefix(r.stdout, "plain: FAILED: it differs from the manifest") || strings.Count(r.stdout, "\n") != 1 ||
		!strings.Contains(r.stderr, "verify empty: no such file") || !strings.Contains(r.stderr, "line 11") || !strings.Contains(r.stderr, "verified 8 files") {
		t.Error(r)
	}
	c.wantOutput(`scoutctl find b --verified never`, "b/d/plain\n")
}

func TestASumNeedsPermissionToRead(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.sh(`echo 1234 > a/secret; chmod 600 a/secret; echo 1234 > a/open; chattr +i a/open`)
	asGuest := func(script string) result {
		cmd := shCommand(script)
		cmd.user = &syscall.Credential{Uid: 1234, Gid: 1234}
		return c.run(cmd)
	}
	before := c.sh(`stat -c '%x %y %z' a/open`)
	sum := c.sh(`scoutctl verify a/secret; scoutctl sum a/secret`)[:64]
	c.refused(asGuest(`scoutctl sum a/secret`), 1, "permission denied")
	if r := asGuest(`scoutctl verify a/secret`); r.code != 1 || !strings.Contains(r.stderr, "permission denied") {
		t.Error(r)
	}
	r := asGuest(fmt.Sprintf(`scoutctl verify a/open; scoutctl find a --sum %s; scoutctl stat a/secret; scoutctl stat --json a/secret`, sum))
	if r.code != 0 || !strings.HasPrefix(r.stdout, "a/open\na/secret\n  inode") || strings.Contains(r.stdout, sum) {
		t.Error(r)
	}
	c.wantOutput(`stat -c '%x %y %z' a/open; scoutctl find a --verified never`, before)
}

func TestASumIncludesStoresToAMapping(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.mount("b")
	a.write("f", "before")
	f := a.open("f", os.O_RDWR)
	mapped, err := unix.Mmap(int(f.Fd()), 0, 6, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	c.must(err)
	defer func() { c.must(unix.Munmap(mapped)) }()
	for _, mount := range []string{"a", "b"} {
		c.ctl("verify", "a/f")
		copy(mapped, strings.Repeat(mount, 6))
		c.wantOutput(fmt.Sprintf(`scoutctl sum --algo blake3 %s/f | cut -c-64`, mount), fmt.Sprintf("%x\n", blake3.Sum256(mapped)))
	}
}

func TestFilesOfTheFirstReleaseGainSumsWithoutAnUpgrade(t *testing.T) {
	s := unpackFormat1(t)
	s.image = s.path("volume.img")
	s.a = s.mount("a")
	s.ctl("config", "apply", "a", "scout.toml")
	before := s.sh(`scoutctl ls -r a/tree`)
	s.sh(`cd a/tree; scoutctl sum -r --algo sha256 offline bucket partial | (cd ../../source; sha256sum -c --quiet --strict)
		test -z "$(scoutctl stat -r . | grep blake3:)"; scoutctl verify -r .`)
	s.wantOutput(`scoutctl find a/tree --sum none; scoutctl ls -r a/tree`, before)
}

// The page's commands run in a folder that stands for /srv/intake, on a mount that stands for /mnt/scout.
func TestTheDrillOfAnAuditWorks(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	a.configure(c.repoConfig() + "[upkeep]\nrebuild_every = \"never\"\n")
	c.sh(`mkdir -p intake/reels; for n in 1 2 3; do head -c 100000 /dev/urandom > intake/reels/$n.mov; done`)
	places := strings.NewReplacer("/mnt/scout", a.path(), "/srv/intake", c.path("intake"), "/srv/cold", c.path("repo"))
	var script string
	for _, block := range c.shellBlocks("docs/fixity.md") {
		if strings.Contains(block.heading, "An audit") {
			script += places.Replace(block.script)
		}
	}
	r := c.run(shCommand(script))
	if r.code != 0 || strings.Count(r.stdout, "FAILED: the copy in cold is damaged") != 3 || !strings.Contains(r.stdout, "verified: 2") {
		t.Error(r)
	}
}
