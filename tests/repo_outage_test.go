package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheLastGoodCopyIsNotReleased(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold"))
	s.add("f", 2<<20)
	s.ctl("archive", "a/f")
	remount := s.unmount("cold", 0, 1, 2)
	s.refused(s.tryCtl("release", "--dry-run", "a/f"), 1, "stays online")
	s.refused(s.tryCtl("release", "a/f"), 1, "stays online")
	s.agent.kill() // the mount's own scoutd then asks the repo
	s.refused(s.tryCtl("release", "a/f"), 1, "stays online")
	s.verify()
	remount()
	s.ctl("release", "a/f")
	s.agent.start()
	s.verify()
}

func TestNothingIsReleasedToABucketThatHasFailed(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	s.begin(b.section)
	s.add("f", 2<<20)
	s.ctl("archive", "a/f")
	b.refuse()
	s.refused(s.tryCtl("release", "a/f"), 1, "stays online")
	b.behave()
	s.require(b.spoil(s, 1<<20) == 1, "objects spoilt")
	s.refused(s.tryCtl("release", "a/f"), 1, "copy is lost")
	s.verify()
}

func TestWritersPassTheDevicesSizeWithADiskDown(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{size: "96M"})
	s := &repoSite{cluster: c, a: c.mount("a", "--memory", "0"), files: map[string]string{}}
	s.a.configure(s.erasure("cold") + "[upkeep]\nrebuild_every = \"1s\"\n")
	s.agent = s.newNode("agent", nodeOptions{agent: true}).start()
	remount := s.unmount("cold", 1)
	for i := range 50 {
		s.add(fmt.Sprint("f", i), 2<<20)
	}
	s.ctl("archive", "-r", "a")
	s.require(s.repoStatus("cold", 1).Degraded > 0, "no object is recorded as degraded")

	remount()
	s.eventually("the agent to complete the objects", func() bool { return s.tryCtl("repo", "status", "a").code == 0 })
	s.ctl("release", "-r", "a")
	s.unmount("cold", 0, 2) // so that reading needs the pieces that were added
	s.agent.restart()
	s.verify()
}

func TestARepoThatHasLostEveryMarkIsAdoptedAgain(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold"))
	s.add("offline", 1<<20)
	s.ctl("archive", "a/offline")
	s.ctl("release", "a/offline")
	s.sh(`rm cold/*/scout-mark`)
	s.agent.restart()
	s.upkeep(0, "rebuild", "--replace", "all")
	s.repoStatus("cold", 0)
	s.verify()

	s.sh(`rm -r cold`)
	s.agent.restart()
	s.require(s.upkeep(0, "rebuild", "--replace", "all").states["recopied"] == 1, "the file is not copied again")
	s.verifyFromRepos()
}

func TestAPodOutOfSightCostsNoNamespace(t *testing.T) {
	s := newRepoSite(t)
	s.begin(fmt.Sprintf("[repo.cold]\ntype = \"erasure\"\npath = %q\ndata = 2\nparity = 1\npods = 2\n", s.path("cold", "pod{pod}", "{block}")))
	s.sh(`mkdir -p a/project/empty; ln -s f a/project/link; for f in f g h i; do echo $f > a/project/$f; scoutctl archive a/project/$f; done`)
	const list = `cd "$1"; find project -printf '%M %p\n' | sort; cat project/[f-i]`
	want := s.sh(list, "a")
	s.agent.stop()
	s.a.stop()
	oldest := strings.Fields(s.sh(`find cold -name '*.*' -printf '%f %h\n' | sort | sed -n 1p`))[1]
	pod := s.path(filepath.Dir(oldest))
	s.must(os.Rename(pod, s.path("away")))

	recoverInto := func(name string, flags ...string) result {
		s.image = s.path(name + ".img")
		s.ctl("mkfs", s.image, "--size", "256M")
		return s.tryCtl(append([]string{"recover", s.image, "--config", "scout.toml"}, flags...)...)
	}
	s.refused(recoverInto("refused"), 1, "--partial")
	s.require(recoverInto("partial", "--partial").code == 1, "a recovery with a gap has succeeded")
	b, agent := s.mount("b"), s.newNode("heir", nodeOptions{agent: true}).start()
	s.tryCtl("repo", "gc", b.dir) // it stores a namespace, and cannot list the pod
	s.must(os.Rename(s.path("away"), pod))
	s.ctl("repo", "gc", b.dir)
	agent.stop()
	b.stop()

	r := recoverInto("whole")
	s.require(r.code == 0 && r.stdout == "", r)
	s.mount("c")
	s.newNode("last", nodeOptions{agent: true}).start()
	s.wantText(s.sh(list, "c"), want)
}
